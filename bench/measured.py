"""Signals as instruments give them: what the untuned search recovers, and what its verdict says."""

import functools
import warnings

import jax
import numpy as np
from scipy import ndimage

import jaxphase as jp
from bench.common import run_parts
from bench.objects import make_object
from bench.scenes import dead_leaves, noisy_intensity, position_errors, spike_spectrum, spike_train

# No constant was tuned on seeds from here up.
FIRST_SEED = 300_000
N, F = 128, np.fft.fftfreq(128)
BLUR = np.exp(-2 * (np.pi * F) ** 2)


def power(x, ndim=1):
    return abs(np.fft.fftn(x, axes=range(-ndim, 0))) ** 2


def spikes_on_grid(rng, count, sparsity, **options):
    return np.asarray(
        jp.signals.sparse(int(rng.integers(2**31)), N, sparsity, batch=count, **options), float
    )


def noisy(rng, intensity, decibels):
    level = np.sqrt(np.mean(intensity**2, -1, keepdims=True)) * 10 ** (-decibels / 20)
    return intensity + level * rng.normal(size=intensity.shape), level[..., 0]


def on_grid(x, sparsity, within, intensity=None, prior=None, **known):
    """(right, status) of each: right is a relative error under `within`."""
    known |= {"intensity": power(x) if intensity is None else intensity, "sparsity": sparsity}
    result = jp.solve(jp.problem(support=N // 2, ndim=1, **known), prior=prior)
    return jp.metrics.relative_error(result.x, x, ndim=1) < within, result.status


def exact(rng, count):
    return on_grid(spikes_on_grid(rng, count, 16, family="gaussian"), 16, 0.01)


def with_noise(rng, count, decibels=20, given=False):
    x = spikes_on_grid(rng, count, 16)
    intensity, level = noisy(rng, power(x), decibels)
    return on_grid(x, 16, 0.2, intensity, **({"noise": level} if given else {}))


def counts(rng, count):
    x = spikes_on_grid(rng, count, 12)
    return on_grid(x, 12, 0.2, rng.poisson(power(x)), noise="poisson")


def rounded(rng, count, digits):
    x = spikes_on_grid(rng, count, 16)
    amplitude = np.vectorize(lambda value: float(f"{value:.{digits - 1}e}"))(np.sqrt(power(x)))
    return on_grid(x, 16, 0.01, amplitude**2)


def bad_bins(rng, count):
    x = spikes_on_grid(rng, count, 12)
    intensity = power(x) * (1 + 0.01 * rng.normal(size=x.shape))
    for row in intensity:
        row[rng.choice(N, 3, replace=False)] += 10 * row.mean()
    return on_grid(x, 12, 0.1, intensity)


def blurred(rng, count, decibels=None):
    x = spikes_on_grid(rng, count, 7)
    intensity = power(x) * BLUR**2
    intensity = intensity if decibels is None else noisy(rng, intensity, decibels)[0]
    return on_grid(x, 7, 0.2 if decibels else 0.01, intensity, operator=jp.operators.Fourier(BLUR))


def low_pass(rng, count, sparsity, band):
    return on_grid(spikes_on_grid(rng, count, sparsity), sparsity, 0.01, missing=abs(F * N) > band)


def in_basis(rng, count, basis):
    x = np.asarray(jax.vmap(basis.synthesize)(spikes_on_grid(rng, count, 5)[:, : N // 2]), float)
    prior = jp.priors.InBasis(jp.priors.L0(5), basis)
    return on_grid(np.pad(x, ((0, 0), (0, N // 2))), None, 0.01, prior=prior)


def echoes(rng, count):
    x = np.zeros((count, N))
    for row in x:
        pulse = np.array([1, *rng.uniform(0.2, 0.8, 2)])
        for start in 5 * rng.choice(11, 4, replace=False) + rng.integers(0, 3, 4):
            row[start : start + 3] = rng.uniform(1, 2) * pulse
    return on_grid(x, 12, 0.02)


def pulse_trains(rng, count):
    x = np.zeros((count, N))
    for row in x:
        pulses, gap = rng.integers(4, 8), rng.integers(4, 10)
        row[gap * np.arange(pulses)] = rng.uniform(0.5, 2, pulses)
    return on_grid(x, 12, 0.02)


def off_grid_data(rng, count, grid, sparsity):
    trains = [spike_train(rng, sparsity, grid[0] // 2, len(grid)) for _ in range(count)]
    return trains, np.array([abs(spike_spectrum(*train, grid)) ** 2 for train in trains])


def off_grid(rng, count, grid=(N,), transfer=None):
    trains, intensity = off_grid_data(rng, count, grid, 10)
    known = {} if transfer is None else {"operator": jp.operators.Fourier(transfer)}
    intensity = intensity if transfer is None else intensity * transfer**2
    found = jp.spikes(
        jp.problem(intensity=intensity, support=grid[0] // 2, sparsity=10, ndim=len(grid), **known)
    )
    errors = [abs(position_errors(found[i], train[0])).max() for i, train in enumerate(trains)]
    return np.array(errors) < 0.01, found.status


def image_spikes(rng, count, sparsity):
    x = np.asarray(jp.signals.sparse(int(rng.integers(2**31)), (64, 64), sparsity, batch=count))
    result = jp.solve(jp.problem(intensity=power(x, 2), support=32, sparsity=sparsity, ndim=2))
    return jp.metrics.relative_error(result.x, x, ndim=2) < 0.01, result.status


def images(rng, count, fault):
    """Real objects of unknown support, from photon counts. Right is a correlation of 0.98."""
    n, right, status = 64, [], []
    at = np.indices((n, n)) - n // 2
    for number in range(count):
        x, radius = make_object(("texture", "cell", "discs")[number % 3], n, rng)
        shift = rng.uniform(0.4, 0.6, 2) * (fault == "off centre")
        intensity = np.fft.fftshift(
            power(x * np.exp(2j * np.pi * np.tensordot(shift, at, 1) / n), 2)
        )
        data = rng.poisson(intensity * 10 ** rng.uniform(3, 4) / intensity.mean())
        missing = np.hypot(*at) < (fault == "beamstop") * 0.65 * n / radius
        gap = (at[1] - rng.integers(3, 9)) // 2 == 0
        missing |= gap & (fault == "masked gap")
        data[gap & (fault == "unmasked gap")] = 0
        with warnings.catch_warnings(action="ignore"):
            problem = jp.problem(intensity=data, missing=missing, centered=True, nonnegative=True)
        result = jp.solve(problem)
        aligned = np.asarray(jp.metrics.align(result.x, x, subpixel=True))
        right.append(np.vdot(aligned, x) > 0.98 * np.linalg.norm(aligned) * np.linalg.norm(x))
        status.append(result.status)
    return np.array(right), np.array(status)


def noisy_scenes(rng, count):
    x = np.array([dead_leaves(rng, 128)[:32, :32] for _ in range(count)])
    problem = jp.problem(intensity=noisy_intensity(rng, x, 3), support=32, nonnegative=True, ndim=2)
    result = jp.solve(problem, prior=jp.priors.TotalVariation())
    truth = np.pad(x, ((0, 0), (0, 32), (0, 32)))
    return jp.metrics.relative_error(result.x, truth, ndim=2) < 0.2, result.status


def loose_bound(rng, count):
    return on_grid(spikes_on_grid(rng, count, 2), 16, 0.01)


def mistaken_amplitudes(rng, count):
    """Noisy amplitudes are passed as intensities. Right is the signal at any scale."""
    x = spikes_on_grid(rng, count, 8)
    amplitude = np.sqrt(noisy(rng, power(x), 14)[0].clip(0))
    result = jp.solve(jp.problem(intensity=amplitude, support=N // 2, sparsity=8, ndim=1))
    return has_shape_of(result.x, x, 0.3), result.status


def has_shape_of(found, x, within):
    axes = tuple(range(1, x.ndim))
    units = (
        signals / np.sqrt(np.sum(signals**2, axes, keepdims=True))
        for signals in (np.asarray(found), x)
    )
    return jp.metrics.relative_error(*units, ndim=len(axes)) < within


def divided_counts(rng, count):
    """Counts of a blurred pattern, divided by an exposure, and yet passed as photons."""
    blobs = ndimage.gaussian_filter(rng.random((count, 16, 16)), (0, 1, 1))
    x = np.pad((blobs > 0.5) + 0.2, ((0, 0), (0, 32), (0, 32)))
    pattern = ndimage.gaussian_filter(power(x, 2), (0, 1.2, 1.2), mode="wrap")
    data = rng.poisson(300 * pattern / pattern.mean()) / 20
    with warnings.catch_warnings(action="ignore"):
        problem = jp.problem(intensity=data, support=16, nonnegative=True, noise="poisson", ndim=2)
    result = jp.solve(problem, max_steps=4000)
    return has_shape_of(result.x, x, 0.3), result.status


case = functools.partial
# How many, and whether the data determine the signal and show their noise.
KINDS = {
    "exact, 16 Gaussian entries": (exact, 100, True),
    "16 spikes, 20 dB estimated": (with_noise, 100, True),
    "16 spikes, 20 dB given": (case(with_noise, given=True), 100, True),
    "16 spikes, 14 dB estimated": (case(with_noise, decibels=14), 10, False),
    "12 spikes, Poisson counts": (counts, 50, True),
    "three digits": (case(rounded, digits=3), 50, True),
    "four digits": (case(rounded, digits=4), 50, True),
    "three bad bins": (bad_bins, 100, True),
    "7 blurred spikes": (blurred, 50, True),
    "7 blurred spikes, 40 dB": (case(blurred, decibels=40), 20, True),
    "5 spikes, frequencies to 16": (case(low_pass, sparsity=5, band=16), 40, True),
    "12 spikes, frequencies to 32": (case(low_pass, sparsity=12, band=32), 10, True),
    "5 DCT coefficients": (case(in_basis, basis=jp.priors.DCT()), 50, True),
    "5 wavelet coefficients": (case(in_basis, basis=jp.priors.Wavelet(2)), 50, True),
    "10 off the grid": (off_grid, 50, True),
    "10 off the grid, blurred": (case(off_grid, transfer=BLUR**0.5), 30, True),
    "10 off the grid, 2-D": (case(off_grid, grid=(32, 32)), 30, True),
    "64 spikes, 2-D": (case(image_spikes, sparsity=64), 10, True),
    "65 spikes, 2-D": (case(image_spikes, sparsity=65), 10, True),
    "2 spikes, under a bound of 16": (loose_bound, 100, True),
    "amplitudes passed as intensities": (mistaken_amplitudes, 10, False),
    "blurred counts, divided by 20": (divided_counts, 10, False),
    "echoes": (echoes, 50, False),
    "evenly spaced pulses": (pulse_trains, 50, False),
    "image behind a beamstop": (case(images, fault="beamstop"), 12, True),
    "image with a masked gap": (case(images, fault="masked gap"), 12, True),
    "image with an unmasked gap": (case(images, fault="unmasked gap"), 12, True),
    "image off centre": (case(images, fault="off centre"), 3, False),
    "noisy scene, total variation": (noisy_scenes, 10, True),
}


def outcome(name, seed, count=None):
    make, usual, _ = KINDS[name]
    right, status = make(np.random.default_rng([seed, *name.encode()]), count or usual)
    right, status = np.asarray(right), np.asarray(status)
    solved = status == jp.Status.SOLVED
    figures = {
        "problems": len(right),
        "right": right.sum(),
        "solved": solved.sum(),
        "solved but wrong": (solved & ~right).sum(),
        "ambiguous": (status == jp.Status.AMBIGUOUS).sum(),
    }
    return {label: int(value) for label, value in figures.items()}


def verdict():
    rows = {}
    for name in KINDS:
        rows[name] = outcome(name, FIRST_SEED)
        yield name, rows[name]
    determined = [row for name, row in rows.items() if KINDS[name][2]]
    for label, chosen_rows in (("all", rows.values()), ("determined", determined)):
        yield label, {key: sum(row[key] for row in chosen_rows) for key in determined[0]}


def cramer_rao(count=40):
    """The rms error of the positions of 10 spikes, less their mean, beside the bound on it."""
    rng = np.random.default_rng(FIRST_SEED)
    trains, clean = off_grid_data(rng, count, (N,), 10)
    for decibels in (40, 30, 20):
        intensity, level = noisy(rng, clean, decibels)
        found = jp.spikes(
            jp.problem(intensity=intensity, noise=level, support=64, sparsity=10, ndim=1)
        )
        errors, bounds = [], []
        for i, (positions, amplitudes) in enumerate(trains):
            waves = np.exp(-2j * np.pi * F[:, None] * positions.T)
            slopes = np.hstack([-2j * np.pi * F[:, None] * waves * amplitudes, waves])
            jacobian = 2 * ((waves @ amplitudes).conj()[:, None] * slopes).real / level[i]
            error = position_errors(found[i], positions)
            if abs(error).max() < 0.5:
                errors.append(np.mean(error**2))
                bounds.append(np.diag(np.linalg.pinv(jacobian.T @ jacobian, 1e-10))[:10].mean())
        figures = {"error": np.mean(errors) ** 0.5, "bound": np.mean(bounds) ** 0.5}
        yield f"{decibels} dB", figures | {"found": len(errors), "of": count}


if __name__ == "__main__":
    run_parts("measured", __doc__, [verdict, cramer_rao])
