import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxphase as jp
from bench import crystals
from bench.objects import make_object, make_pattern
from bench.scenes import crystal
from jaxphase import imaging
from jaxphase.solvers import HalfSupport, LimitMissingPower, Shrinkwrap
from tests.cases import magnitudes

OBJECT = make_object("texture", 64, np.random.default_rng(0))[0]
OBJECT = np.where(OBJECT > 0.05, OBJECT, 0)
PATTERN = np.fft.fftshift(magnitudes(OBJECT, 2))
RADIUS = np.hypot(*(np.mgrid[:64, :64] - 32))


def centred(amplitude=PATTERN, **options):
    return jp.problem(amplitude=amplitude, centered=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(16, 15), (6, 7, 6)])
def test_a_dense_object_in_its_box_is_solved(shape):
    x = np.pad(np.random.default_rng(0).random(shape), [(0, n + 1) for n in shape])
    result = jp.solve(jp.problem(amplitude=magnitudes(x, x.ndim), support=shape, nonnegative=True))
    assert result.solved and "HIO" in result.recipe
    assert jp.metrics.relative_error(result.x, x) < 1e-3


@pytest.mark.rate
@pytest.mark.parametrize("kind", ["strokes", "strained"])
def test_an_object_is_found_with_no_support(kind):
    x, counts, missing = make_pattern(kind, 90, 40)
    problem = jp.problem(intensity=counts, missing=missing, centered=True, real=False)
    result = jp.solve(problem, restarts=4)
    assert jp.metrics.correlation(result.x, x) > 0.9 and "shrinkwrap" in result.recipe
    assert not jp.solve(problem, max_steps=20).solved


@pytest.mark.parametrize("options", [{}, {"area": 1.4 * np.count_nonzero(OBJECT)}])
def test_shrinkwrap_tightens_a_loose_support(options):
    loose = imaging.autocorrelation_support(centred())
    assert 2 * np.count_nonzero(OBJECT) < int(loose.sum()) < 0.7 * loose.size and loose[32, 32]
    solver = Shrinkwrap(jp.HIO(), threshold=0.1, sigma=1.0, **options)
    result = jp.solve(centred(support=loose, nonnegative=True), solver, restarts=4, max_steps=500)
    assert jp.metrics.correlation(result.x, OBJECT) > 0.98
    assert np.count_nonzero(result.x) < 1.6 * np.count_nonzero(OBJECT)


def test_shrinkwrap_cannot_collapse_at_once():
    solver = Shrinkwrap(jp.Fienup(), threshold=100.0, shrink_limit=0.25, every=5)
    x = jp.solve(centred(support=32), solver, restarts=1, max_steps=11).x
    assert np.count_nonzero(x) == 1024 * 0.75**2


def test_the_power_behind_the_beamstop_is_bounded():
    problem = centred(missing=RADIUS < 5)
    x = jp.unroll(problem, LimitMissingPower(jp.Fienup(), 0.3), OBJECT, 1).x
    power = np.fft.fftshift(magnitudes(np.asarray(x), 2)) ** 2
    assert power[RADIUS < 5].sum() / power[RADIUS >= 5].sum() == pytest.approx(0.3, rel=1e-4)
    np.testing.assert_allclose(
        jp.unroll(problem, LimitMissingPower(jp.Fienup(), 1e3), OBJECT, 1).x, OBJECT, atol=1e-4
    )


def test_half_a_support_breaks_the_twin_blend():
    x = np.pad(np.random.default_rng(0).random((16, 16)), (0, 16))
    blend = (x + np.pad(x[15::-1, 15::-1], (0, 16))) / 2
    problem = jp.problem(amplitude=magnitudes(x, 2), support=16)
    half = jp.unroll(problem, HalfSupport(jp.Fienup()), blend, 3).x
    assert 100 < np.count_nonzero(half) < 156
    stuck = jp.unroll(problem, jp.Fienup(), blend, 13).x
    freed = jp.unroll(problem, jp.Fienup(), half, 10).x
    assert jp.diagnostics.residual(problem, freed) < jp.diagnostics.residual(problem, stuck)


def test_averaging_and_the_prtf_find_where_phases_are_lost():
    rng, spectrum = np.random.default_rng(0), np.fft.fft2(OBJECT)
    lost = np.fft.ifftshift(RADIUS) > 16
    spectra = (
        spectrum * np.exp(2j * np.pi * (lost * rng.random((64, 64)) + rng.random()))
        for _ in range(60)
    )
    copies = [
        np.fft.ifft2(ndimage.fourier_shift(spectrum, rng.uniform(-9, 9, 2))) for spectrum in spectra
    ]
    copies[1::2] = [np.flip(copy).conj() for copy in copies[1::2]]
    curve = imaging.prtf(centred(), imaging.average(np.array(copies)), shells=32)
    assert curve.value[:15].min() > 0.98 and curve.value[18:].max() < 0.25
    assert curve.resolution == pytest.approx(2, rel=0.06)


@pytest.mark.parametrize("count", [2, 4, 7])
def test_random_phases_have_no_resolution(count):
    phases = np.exp(2j * np.pi * np.random.default_rng(count).random((count, 64, 64)))
    curve = imaging.prtf(centred(), np.fft.ifft2(np.fft.ifftshift(PATTERN) * phases))
    assert curve.resolution > 5 and np.median(curve.value) < 0.25


def test_held_out_pixels_expose_overfitting():
    train, check = imaging.hold_out(centred(support=32, missing=RADIUS < 2), 0.1)
    assert (train.missing | check.missing).all()
    np.testing.assert_array_equal(train.missing & check.missing, RADIUS < 2)
    assert 0.07 < np.mean(~check.missing) < 0.13
    train, check = imaging.hold_out(centred(), 0.1)
    (overfit,) = imaging.reconstructions(train, jp.Fienup(), count=1, restarts=1)
    assert (
        jp.diagnostics.residual(train, overfit) < 1e-4
        and jp.diagnostics.residual(check, overfit) > 0.5
    )
    assert jp.diagnostics.residual(check, OBJECT) < 1e-4


@pytest.mark.parametrize("shift", [(0, 0), (7, -11)])
def test_centre_finding(shift):
    _, counts, missing = make_pattern("cell", 128, 0)
    window = tuple(slice(24 - s, 104 - s) for s in shift)
    center = imaging.find_center(counts[window], missing[window])
    assert center == (40 + shift[0], 40 + shift[1])
    moved = imaging.recenter(counts[window], center, missing[window])
    np.testing.assert_array_equal(moved.compressed(), counts[24:104, 24:104][~moved.mask])


@pytest.mark.heavy
def test_the_measured_pattern_with_its_support(data_folder):
    with (
        np.load(data_folder / "esrf_logo" / "logo.npz") as data,
        pytest.warns(UserWarning, match="entries are in gaps, bad pixels"),
    ):
        problem = jp.problem(**data, real=False, centered=True)
        assert problem.missing.mean() < data["missing"].mean() + 1e-3
    result = jp.solve(problem, jp.FISTAPH(), restarts=2, max_steps=300)
    assert result.restart_residuals.max() <= 0.078


@pytest.mark.slow
def test_a_crystal_by_its_benchmarks_criterion(data_folder):
    instance = crystals.load(data_folder, "100E")
    result = jp.solve(instance.problem, max_steps=1000)
    assert result.solved and crystals.peak_count(result.x) == 100
    assert jax.jit(crystals.merit)(instance, result.x) > 0.95


@pytest.mark.slow
def test_a_crowded_crystal_locks_on_and_ends_the_search():
    x, intensity = crystal(np.random.default_rng(7), 72, 62)
    result = jp.solve(jp.problem(intensity=intensity, nonnegative=True, sparsity=8 * 62))
    aligned = np.ravel(jp.metrics.align(result.x, x, subpixel=True))
    assert np.corrcoef(aligned, x.ravel())[0, 1] > 0.95 and result.iterations < 600
    assert result.solved


@pytest.mark.parametrize("real", [True, False])
def test_an_image_with_even_noise_is_solved_only_when_it_is_right(real):
    rng = np.random.default_rng(5)
    x = np.pad(rng.random((12, 12)), (0, 20))
    intensity = abs(np.fft.fft2(x)) ** 2 + 0.1 * rng.normal(size=x.shape)
    problem = jp.problem(intensity=intensity, support=12, real=real, noise=0.1)
    starts = {True: x, False: x + 0.05 * rng.normal(size=x.shape)}
    for right, start in starts.items():
        result = jp.solve(problem, jp.Fienup(), x0=start, max_steps=100 if right else 1, tol=0)
        assert bool(result.solved) == right
