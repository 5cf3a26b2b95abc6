"""Composes random problems from a setting, a placement, values, noise and what the user claims.

A setting fixes the shapes, the operator and the prior, so its problems form one batch. A family
is a placement or a setting. Those that are `held_out` played no part in designing the verdict.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxphase as jp
from bench import shapes

SPIKES = [
    *(shapes.spread, shapes.clustered, shapes.on_a_lattice, shapes.echoed, shapes.echoed_train),
    *(shapes.thrice_echoed, shapes.symmetric, shapes.piecewise, shapes.bumps),
    *(shapes.bursts, shapes.pulses, shapes.jittered, shapes.nearly_symmetric, shapes.ringing),
]
HELD_OUT_SPIKES = [
    *(shapes.chirped, shapes.two_lattices, shapes.doublets, shapes.reverberating),
    shapes.with_an_outlier,
]
PICTURES = [
    *(shapes.photograph, shapes.speckle, shapes.strokes, shapes.separable),
    *(shapes.echoed_picture, shapes.symmetric_picture),
]
HELD_OUT_PICTURES = [shapes.discs, shapes.islands, shapes.clouds, shapes.tiles]
MOST_SPIKES = 20


class Defocus(jp.operators.Operator):
    """Fresnel propagation to each distance, in units of the pixel squared over the wavelength."""

    distances: jax.Array
    shape: tuple = jp.solvers.static()

    def forward(self, x):
        rows, columns = (jnp.fft.fftfreq(n) for n in self.shape)
        chirp = jnp.pi * (rows[:, None] ** 2 + columns**2) * self.distances[:, None, None]
        return jnp.fft.ifft2(jnp.fft.fft2(x) * jnp.exp(-1j * chirp))

    def gram_diagonal(self):
        return len(self.distances)


class Setting(NamedTuple):
    name: str
    grid: tuple
    box: tuple
    # "spikes", "picture", "wave" or "coefficients".
    kind: str = "spikes"
    real: bool = True
    nonnegative: bool = False
    tells_sparsity: bool = True
    # "none", "estimated", "given" or "poisson". Where it is estimated, some problems have none.
    noise: str = "estimated"
    operator: Callable | None = None
    missing: Callable | None = None
    prior: jp.priors.Prior | None = None
    # Its share of the problems, and the budget of each.
    share: float = 1.0
    steps: int = 30_000
    held_out: bool = False


def _blur(rng, grid):
    return jp.operators.Fourier(np.exp(-2 * (0.8 * np.pi * np.fft.fftfreq(grid[0])) ** 2))


def _low_band(grid):
    return abs(np.fft.fftfreq(grid[0])) > 0.33


def _beamstop(grid):
    rows, columns = (np.fft.fftfreq(n) * n for n in grid)
    return np.hypot(rows[:, None], columns) < 2.3


def _matrix(rows):
    return lambda rng, grid: jp.operators.Matrix(rng.normal(size=(rows, *grid)).astype("f"))


def _masks(count, values):
    return lambda rng, grid: jp.operators.Masks(rng.choice(values, (count, *grid)).astype("F"))


def _planes(*distances):
    return lambda rng, grid: Defocus(jnp.array(distances, "f"), grid)


def _settings():
    line, variation = ((128,), (64,)), jp.priors.TotalVariation()
    yield Setting("spikes", *line, share=8)
    yield Setting("spikes, noise given", *line, noise="given", share=6)
    yield Setting("spikes, sparsity unknown", *line, tells_sparsity=False, share=3)
    yield Setting("non-negative spikes", *line, nonnegative=True, noise="poisson", share=3)
    yield Setting("complex spikes", *line, real=False, noise="given", share=2)
    yield Setting("spikes, no support", (128,), (128,), share=2)
    yield Setting("blurred spikes", *line, operator=_blur, noise="given", share=1)
    yield Setting("spikes in 2-D", (32, 32), (16, 16), share=1.5, steps=8000)
    yield Setting("spikes under a matrix", (96,), (96,), operator=_matrix(80), noise="given")
    yield Setting("short spikes", (50,), (25,), noise="given", share=1.5)
    yield Setting("long spikes", (300,), (140,))
    yield Setting("spikes in a low band", *line, missing=_low_band)
    yield Setting("spikes on an odd grid", (81,), (37,), noise="given", share=2, held_out=True)
    yield Setting("spikes in a narrow support", (200,), (48,), share=2, held_out=True)
    yield Setting("spikes in 3-D", (12,) * 3, (6,) * 3, share=0.5, steps=6000, held_out=True)
    for name, basis in (("cosines", jp.priors.DCT()), ("wavelets", jp.priors.Wavelet())):
        prior = jp.priors.InBasis(jp.priors.L0(6), basis)
        yield Setting(name, *line, "coefficients", prior=prior, held_out=name == "cosines")

    picture = Setting("pictures", (40, 40), (20, 20), "picture", share=0.7, steps=16_000)
    counted = picture._replace(nonnegative=True, noise="poisson")
    yield picture._replace(noise="none")
    yield counted._replace(name="counted pictures")
    yield counted._replace(name="pictures with total variation", prior=variation)
    yield counted._replace(name="pictures behind a beamstop", missing=_beamstop, held_out=True)
    yield counted._replace(name="undersampled pictures", grid=(30, 30), held_out=True)
    yield picture._replace(name="complex pictures", real=False, noise="given", held_out=True)

    wave = Setting("", (24, 24), (24, 24), "wave", False, noise="poisson", share=0.3, steps=3000)
    yield wave._replace(name="one hologram", operator=_planes(15), prior=variation)
    yield wave._replace(name="three planes", operator=_planes(2, 7, 18))
    yield wave._replace(name="two planes", operator=_planes(0, 9), held_out=True)
    yield wave._replace(name="four masks", operator=_masks(4, [1, 1j, -1, -1j]))
    yield wave._replace(name="binary masks", operator=_masks(4, [0.05, 1]), held_out=True)


SETTINGS = list(_settings())


def _draw_spikes(rng, setting, placement):
    names = ["ones", "positive"] if setting.nonnegative else list(shapes.VALUES)
    sizes = shapes.VALUES[rng.choice(names)]

    def values(rng, count):
        return sizes(rng, count) * (1 if setting.real else np.exp(2j * np.pi * rng.random(count)))

    # With no support, the signal still fills at most half of the grid.
    room = setting.box if setting.operator else tuple(n // 2 for n in setting.grid)
    room = tuple(map(min, room, setting.box))
    most = min(MOST_SPIKES - 2, np.prod(room) // 2)
    while not (x := placement(rng, room, rng.integers(3, most + 1), values)).any():
        pass
    return abs(x) if setting.nonnegative else x


def _draw_picture(rng, setting, placement):
    if setting.kind == "wave":
        picture = placement(rng, setting.box)
        picture = shapes.anywhere_in(rng, picture / picture.max(), setting.box)
        return np.exp((1j * rng.uniform(0.5, 3) - rng.uniform(0, 1)) * picture)
    # Every other support is loose.
    x = placement(rng, tuple(n - rng.integers(2) * rng.integers(1, 6) for n in setting.box))
    return x if setting.real else x * np.exp(1j * rng.uniform(0, 2) * shapes.field(rng, x.shape, 3))


def _draw_signal(rng, setting, placement):
    if setting.kind == "coefficients":
        coefficients = _draw_spikes(rng, setting, placement)
        coefficients = shapes.anywhere_in(rng, coefficients, setting.box)
        coefficients[np.flatnonzero(coefficients)[rng.integers(3, 7) :]] = 0
        x = np.asarray(setting.prior.basis.synthesize(coefficients.astype("f")))
    else:
        x = (_draw_spikes if setting.kind == "spikes" else _draw_picture)(rng, setting, placement)
    x = shapes.anywhere_in(rng, x, setting.box)
    return np.pad(x, [(0, n - size) for n, size in zip(setting.grid, x.shape, strict=True)])


def _measured(rng, setting, intensity):
    """(the signal's scale, the noisy intensity, the deviation that the user states, the SNR)."""
    if setting.noise == "none" or (setting.noise == "estimated" and rng.random() < 0.4):
        return 1, intensity, 0, np.inf
    snr = 15 + 35 * rng.random() ** 1.5
    if setting.noise == "poisson":
        gain = 10 ** (snr / 10) / intensity.mean()
        return gain**0.5, rng.poisson(gain * intensity), 0, snr
    # A picture's brightest frequencies would set a level that drowns all the others.
    level = np.mean(intensity**2) ** 0.5 if setting.kind != "picture" else intensity.mean() / 10
    deviation = level / 10 ** (snr / 20)
    stated = deviation * rng.choice([1, 1, 1, 1, 0.7, 1.5])
    return 1, (intensity + deviation * rng.normal(size=intensity.shape)).clip(0), stated, snr


def _claimed_sparsity(rng, x):
    """True, loose or too low."""
    count = np.count_nonzero(x)
    claim = rng.choice([count, count, count + rng.integers(1, 9), count - rng.integers(1, 3)])
    return int(np.clip(claim, 1, MOST_SPIKES))


class Batch(NamedTuple):
    problems: jp.Problem
    truth: np.ndarray
    operator: jp.operators.Operator | None
    placements: np.ndarray
    snr: np.ndarray


def compose(seed, setting, count, held_out):
    """Problems of this setting. With `held_out`, the setting or the placement is held out."""
    rng = np.random.default_rng([seed, *setting.name.encode()])
    is_sparse = setting.kind in ("spikes", "coefficients")
    usual, apart = (SPIKES, HELD_OUT_SPIKES) if is_sparse else (PICTURES, HELD_OUT_PICTURES)
    choices = usual if not held_out else usual + apart if setting.held_out else apart
    placements = [choices[i % len(choices)] for i in range(count)]
    operator = setting.operator and setting.operator(rng, setting.grid)
    signals = np.array([_draw_signal(rng, setting, placement) for placement in placements])
    clean = abs(np.asarray(jax.vmap(operator or jp.operators.Fourier())(signals))) ** 2
    scales, intensity, deviations, snr = map(
        np.array, zip(*(_measured(rng, setting, row) for row in clean), strict=True)
    )
    known = {
        "noise": {"given": deviations, "poisson": "poisson"}.get(setting.noise),
        "missing": setting.missing and setting.missing(setting.grid),
        "support": None if setting.box == setting.grid else setting.box,
    }
    if setting.kind == "spikes" and setting.tells_sparsity:
        known["sparsity"] = np.array([_claimed_sparsity(rng, x) for x in signals])
    with warnings.catch_warnings(action="ignore"):
        problems = jp.problem(
            intensity=intensity.astype("f"),
            operator=operator,
            real=setting.real,
            nonnegative=setting.nonnegative,
            ndim=len(setting.grid),
            **known,
        )
    truth = signals * scales.reshape(-1, *[1] * len(setting.grid))
    names = np.array([placement.__name__.replace("_", " ") for placement in placements])
    return Batch(problems, truth, operator, names, snr)
