"""Data as instruments give them, and what the verdict makes of them."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from bench.objects import make_object, make_pattern
from bench.scenes import dead_leaves, noisy_intensity, psnr
from jaxphase import imaging, priors
from tests.cases import magnitudes, recovered, sparse_signals

pytestmark = pytest.mark.heavy
COUNT = 24
X = sparse_signals(11, 12, COUNT).astype(float)


def solve_batch(sparsity=16, **data):
    return jp.solve(jp.problem(support=64, sparsity=sparsity, ndim=1, **data), max_steps=200_000)


@pytest.mark.parametrize(
    ("quantity", "style"), [("amplitude", ".2e"), ("intensity", ".3e"), ("amplitude", ".2f")]
)
def test_rounded_data_are_solved_at_once(quantity, style):
    exact = magnitudes(X) ** (1 + (quantity == "intensity"))
    result = solve_batch(**{quantity: np.vectorize(lambda value: float(f"{value:{style}}"))(exact)})
    assert result.solved.all() and recovered(result.x, X).all() and result.iterations.max() < 20_000


def test_hot_bins_are_found_left_out_and_reported():
    rng = np.random.default_rng(0)
    hot = np.array([np.isin(range(128), 1 + rng.choice(63, 3, replace=False)) for _ in X])
    intensity = magnitudes(X) ** 2 * (1 + 0.01 * rng.normal(size=X.shape))
    result = solve_batch(intensity=intensity + 10 * hot * intensity.mean(1, keepdims=True))
    assert jp.metrics.relative_error(result.x, X, ndim=1).max() < 0.01
    assert result.solved.sum() >= COUNT - 2
    np.testing.assert_array_equal(result.outliers, hot)
    assert "3 bad entries were left out" in result[0].message


def test_echoes_and_pulse_trains_come_with_their_rivals():
    rng, x = np.random.default_rng(0), np.zeros((COUNT, 128))
    for row in x[:12]:
        for start in 5 * rng.choice(11, 3, replace=False) + rng.integers(0, 3, 3):
            row[start : start + 2] = rng.uniform(1, 2) * np.array([1, 0.5])
    x[12:, 0:50:10] = rng.uniform(0.5, 2, (12, 5))
    result = solve_batch(amplitude=magnitudes(x))
    assert (result.status == jp.Status.AMBIGUOUS.value).all()
    rival = np.asarray(result.rivals[:, 0])
    found = rival.any(1)  # A train's other solution may be too like it to count.
    assert found[:12].all() and found[12:].sum() >= 4
    np.testing.assert_allclose(magnitudes(rival)[found], magnitudes(x)[found], atol=2e-3)
    assert jp.metrics.relative_error(rival, result.x, ndim=1)[found].min() > 0.01


def test_spikes_under_a_known_blur():
    transfer = np.exp(-2 * (np.pi * np.fft.fftfreq(128)) ** 2)
    clean = (transfer * magnitudes(x := sparse_signals(4, 7, 8))) ** 2
    noisy = clean + np.random.default_rng(0).normal(size=x.shape) * 1e-3 * clean.mean()
    problem = jp.problem(
        intensity=noisy, operator=jp.operators.Fourier(transfer), support=64, sparsity=7
    )
    result = jp.solve(problem, max_steps=400_000)
    assert recovered(result.x, x).all() and result.solved.sum() >= 7


def test_coefficients_in_a_basis_need_no_tuning():
    basis = priors.DCT()
    x = np.pad(
        jax.vmap(basis.synthesize)(jp.signals.sparse(0, 64, 5, support=64, batch=4)),
        ((0, 0), (0, 64)),
    )
    result = jp.solve(
        jp.problem(amplitude=magnitudes(x), support=64, ndim=1),
        prior=priors.InBasis(priors.L0(5), basis),
    )
    assert result.solved.all() and jp.metrics.relative_error(result.x, x, ndim=1).max() < 1e-4
    with pytest.raises(ValueError, match="has no lambda"):
        priors.TotalVariation().prox(np.ones(4))


def test_total_variation_chooses_its_lambda():
    rng = np.random.default_rng(0)
    image = dead_leaves(rng, 128)
    problem = jp.problem(intensity=noisy_intensity(rng, image, 3), support=128, nonnegative=True)
    options = (None, priors.TotalVariation())
    plain, smooth = (jp.solve(problem, prior=prior, max_steps=2400).x for prior in options)
    assert psnr(smooth, image) > psnr(plain, image) + 2


def test_a_prior_cannot_shrink_the_bright_frequencies_away():
    image = dead_leaves(np.random.default_rng(0), 128)[:16, :16]
    intensity = magnitudes(x := np.pad(image, (0, 16)), 2) ** 2
    problem = jp.problem(intensity=intensity, support=16, noise=0.01 * intensity)
    result = jp.solve(problem, jp.FISTAPH(priors.TotalVariation(0.5)), x0=x, max_steps=100)
    assert result.x.sum() == pytest.approx(x.sum(), rel=0.02)


def test_a_users_solver_inside_the_search():
    problem = jp.problem(amplitude=magnitudes(X[0]), support=64, sparsity=12)
    result = jp.solve(problem, jp.FISTAPH(priors.L1(0.2)), search=True)
    assert result.solved and result.recipe == "search with FISTAPH"


def test_a_few_spikes_on_a_large_grid():
    x = np.asarray(jp.signals.sparse(0, 4096, 20, batch=3), float)
    result = jp.solve(
        jp.problem(amplitude=magnitudes(x), support=2048, sparsity=20, ndim=1), max_steps=3000
    )
    assert recovered(result.x, x).all()


def test_a_disc_whose_central_lobe_is_hidden():
    radius = np.hypot(*(np.indices((48, 48)) - 24))
    disc = np.clip(6.2 - radius, 0, 1)
    amplitude = np.fft.fftshift(magnitudes(disc, 2))
    result = jp.solve(
        jp.problem(amplitude=amplitude, missing=radius < 4.4, centered=True, nonnegative=True)
    )
    assert jp.metrics.relative_error(jp.metrics.align(result.x, disc, subpixel=True), disc) < 0.05


def test_an_unmasked_gap_is_noticed_and_does_not_pass_for_noise():
    rng = np.random.default_rng(2)
    x = np.pad(30 * rng.random((12, 12)), (0, 20))
    counts = rng.poisson(np.fft.fftshift(magnitudes(x, 2)) ** 2)
    counts[:, 20:22] = 0
    with pytest.warns(UserWarning, match="64 entries are in gaps"):
        problem = jp.problem(intensity=counts, support=12, centered=True)
    result = jp.solve(problem)
    assert (
        result.solved and jp.metrics.relative_error(result.x, x) < 0.02 and result.agreement > 0.99
    )
    assert problem.missing[:, 20:22].all() and problem.missing.sum() == 64


def test_a_named_solver_with_nothing_known_solves_nothing():
    _, counts, missing = make_pattern("cell", 32, 0)
    problem = jp.problem(intensity=counts, missing=missing, real=False, centered=True)
    assert jp.solve(problem, jp.HIO(), restarts=1, max_steps=5).status == jp.Status.AMBIGUOUS


@pytest.mark.parametrize("shift", [(0.5, 0.5), (1, 0), (0.3, -0.2)])
def test_an_off_centre_pattern_is_pointed_out_and_repaired(shift):
    rng, at = np.random.default_rng(0), np.indices((96, 96)) - 48
    x = make_object("texture", 96, rng)[0]
    ramp = np.exp(2j * np.pi * np.tensordot(shift, at, 1) / 96)
    right, moved = (30 * np.fft.fftshift(magnitudes(signal, 2)) ** 2 for signal in (x, x * ramp))
    with pytest.raises(ValueError, match="centre"):
        jp.problem(intensity=(counts := rng.poisson(moved)), centered=True)
    center = imaging.find_center(counts)
    np.testing.assert_allclose(center, np.add(shift, 48), atol=0.1)
    repaired = imaging.recenter(moved, np.add(shift, 48), subpixel=True)
    assert np.linalg.norm((repaired - right).compressed()) < 0.03 * np.linalg.norm(right)
    jp.problem(intensity=rng.poisson(right), centered=True)
    flat = np.asarray(imaging.remove_ramp(np.roll(1j * x * ramp, 40, 0)))
    np.testing.assert_allclose(flat, np.roll(x, 40, 0), atol=1e-3)


def test_dark_flat_bin_and_crop():
    values, flat = np.arange(30.0).reshape(5, 6), np.full((5, 6), 4.0)
    flat[0, 0], flat[1, 1] = 0, 8
    corrected = imaging.correct(values + 3, np.full((5, 6), 3), flat)
    assert corrected.mask.sum() == 1 and corrected[1, 1] == 3.5 and corrected[2, 2] == 14
    assert imaging.bin_pixels(corrected, 2).tolist() == [[None, 22, 30], [62, 70, 78]]
    assert imaging.crop(values, (3, 2)).tolist() == [[8, 9], [14, 15], [20, 21]]
