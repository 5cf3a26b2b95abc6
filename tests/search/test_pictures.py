"""Images under total variation or a known modulus, and when a search for one may end."""

import jax
import numpy as np
import pytest
from scipy import ndimage

import jaxphase as jp
from bench.objects import make_pattern
from bench.scenes import dead_leaves, noisy_intensity, psnr
from jaxphase._problem.data import flatten_batch
from jaxphase._problem.similarity import distance
from jaxphase._run.jobs import SolveOptions, raw_key
from jaxphase._search.choice import search_job
from jaxphase._verdict import tally
from jaxphase._verdict.claims import no_candidates
from jaxphase.priors import Modulus, TotalVariation


def scene(seed, n=32):
    return dead_leaves(np.random.default_rng(seed), 128)[:n, :n]


@pytest.mark.heavy
def test_faint_and_dark_pictures_do_not_collapse():
    rng = np.random.default_rng(0)
    stars = ndimage.gaussian_filter(900.0 * (rng.random((64, 64)) < 0.01), 0.8) + 12
    images = [scene(1, 64), 110 + 0.15 * scene(2, 64), 0.2 * scene(3, 64), stars]
    intensity = noisy_intensity(rng, np.array(images), 3)
    problems = jp.problem(intensity=intensity, support=64, nonnegative=True, ndim=2)
    found = jp.solve(problems, prior=TotalVariation()).x
    for x, image in zip(found, images, strict=True):
        # Stars may end a fraction of a sample off, which the magnitudes all but ignore.
        x = jp.metrics.align(x, np.pad(image, (0, 64)), subpixel=True)
        assert psnr(x, image) > 29 and x.max() < 1.3 * image.max()


@pytest.mark.heavy
def test_exact_data_are_fitted_without_the_priors_bias():
    x = np.pad([scene(seed) for seed in range(4)], ((0, 0), (0, 32), (0, 32)))
    problems = jp.problem(amplitude=abs(np.fft.fft2(x)), support=32, nonnegative=True, ndim=2)
    result = jp.solve(problems, prior=TotalVariation())
    assert jp.metrics.relative_error(result.x, x, ndim=2).max() < 1e-3


def test_a_complex_volume_in_an_irregular_support_and_a_given_lambda():
    at = np.indices((16, 16, 16))
    support = (at.sum(0) < 12) & (at.max(0) < 8)
    x = support * np.where(at[0] < 3, 2.0, 1j)
    problem = jp.problem(amplitude=abs(np.fft.fftn(x)), support=support, real=False)
    weak, strong = (jp.solve(problem, prior=TotalVariation(lam)) for lam in (1e-3, 0.3))
    assert jp.metrics.relative_error(weak.x, x) < 0.02 and not np.asarray(weak.x)[~support].any()
    assert strong.residual > 5 * weak.residual


def test_pictures_are_not_alike_by_their_mean_alone():
    first, second = (np.pad(100 + 0.2 * scene(seed), (0, 32))[None] for seed in (0, 1))
    assert jp.metrics.correlation(first[0], second[0]) > 0.98
    problem = jp.problem(amplitude=abs(np.fft.fft2(first[0])), support=32)
    assert distance(np, first, second, problem) > 0.8
    assert distance(np, first, np.flip(first, (1, 2)), problem) < 1e-3


@pytest.mark.rate
def test_a_search_ends_once_runs_agree_on_a_noisy_pattern():
    x, counts, missing = make_pattern("discs", 144, 1001)
    problem = jp.problem(intensity=counts, missing=missing, centered=True, real=False)
    early, whole = (jp.solve(problem, tol=tol) for tol in (None, 0))
    assert int(early.iterations) < 0.6 * int(whole.iterations) and early.agreement > 0.92
    assert jp.metrics.correlation(early.x, x) > jp.metrics.correlation(whole.x, x) - 0.02


def test_a_stage_that_returns_draws_other_starts():
    problem = flatten_batch(jp.problem(amplitude=np.ones((16, 16)), support=8, sparsity=4))
    job, _ = search_job(problem, SolveOptions(raw_key(3), None, None, None, True, 0), None, None)
    first, _, again = job.plans
    assert first.key.tolist() == [0, 3] and again.key.tolist() != [0, 3]


def test_a_wavefront_from_its_pupil_and_its_focus():
    rng = np.random.default_rng(0)
    pupil = np.hypot(*np.indices((32, 32)) - 15.5) < 8
    phase = ndimage.gaussian_filter(rng.normal(size=(4, 32, 32)), (0, 2, 2))
    x = pupil * np.exp(1.5j * phase / phase.std())
    problems = jp.problem(amplitude=abs(np.fft.fft2(x)), real=False, ndim=2)
    result = jp.solve(problems, prior=Modulus(pupil))
    assert result.solved.all() and jp.metrics.relative_error(result.x, x, ndim=2).max() < 1e-3
    np.testing.assert_allclose(np.abs(result.x), np.broadcast_to(pupil, x.shape), atol=1e-5)


def test_a_modulus_keeps_phases_and_has_a_gradient_at_zero():
    assert Modulus(2).prox([-3.0, 0.0, 1e-20]).tolist() == [-2, 2, 2]
    slope = jax.grad(lambda x: Modulus([1, 2]).prox(x * np.complex64(1j)).imag.sum())
    assert np.isfinite(slope(np.complex64([0, 1]))).all()


@pytest.mark.parametrize(
    ("values", "cause"),
    [([1, -1], "negative"), ([1, np.nan], "NaN"), ([1j, 1], "real"), ([1, 2, 3], "has shape")],
)
def test_a_bad_modulus_is_named(values, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Modulus(values).prox(np.ones(2))


@pytest.mark.parametrize(("repeats", "is_over"), [(0, False), (1, True)])
def test_a_later_stages_failures_do_not_reopen_an_agreed_image(repeats, is_over):
    problems = flatten_batch(jp.problem(amplitude=np.ones((16, 16)), real=False))
    best = no_candidates(np, problems)._replace(residual=np.float32([0.07]))
    counts = tally.empty(np, problems)._replace(repeats=np.int32([repeats]))
    disputed = tally.for_next_stage(counts, best)._replace(is_disputed=np.array([True]))
    assert tally.has_reached_floor(disputed, best) == is_over
