import jax
import numpy as np
import pytest
from scipy.special import xlogy

import jaxphase as jp
from tests.cases import magnitudes, random_signal

RNG = np.random.default_rng(1)
MASKS = jp.operators.Masks(1j ** RNG.integers(0, 4, (12, 8, 8)))
X = random_signal(RNG, (8, 8), real=False) / 128**0.5
CLEAN = abs(np.asarray(MASKS(X))) ** 2


def refined(intensity, x, **options):
    problem = jp.problem(intensity=intensity, operator=MASKS, real=False, **options)
    result = jp.solve(problem, jp.FISTAPH(adaptive_restart=True), x0=x, max_steps=200)
    return result, np.mean(jp.metrics.relative_error(result.x, x, ndim=2, operator=MASKS))


def test_the_poisson_model_beats_the_hard_projection_at_one_count():
    counts = RNG.poisson(CLEAN, (6, *CLEAN.shape))
    (soft, error), (hard, worse) = refined(counts, X, noise="poisson"), refined(counts, X)
    assert error < 0.95 * worse  # Descent on the exact likelihood gives 0.93.
    sizes = [np.linalg.norm(result.x) / np.linalg.norm(X) / 6**0.5 for result in (soft, hard)]
    assert sizes[0] == pytest.approx(1, abs=0.05) and sizes[1] < 0.9


def test_a_deviation_for_each_entry_discounts_bad_pixels():
    deviations = np.where(RNG.random(CLEAN.shape) < 0.1, 5.0, 0.01)
    intensity = CLEAN + deviations * RNG.normal(size=CLEAN.shape)
    result, error = refined(intensity, X, noise=deviations)
    assert result.solved and error < 0.01 < 0.1 < refined(intensity, X)[1]


def test_the_models_misfit_is_its_likelihood():
    counts = RNG.poisson(30 * CLEAN) + 1.0
    for noise, deviance in [
        ("poisson", lambda mean: 2 * (xlogy(counts, counts / mean) - counts + mean)),
        (np.sqrt(counts), lambda mean: (mean - counts) ** 2 / counts),
    ]:
        model = jp.problem(intensity=counts, operator=MASKS, real=False, noise=noise).model()
        fitted = model.start(6 * X).spectrum.power
        assert np.sum(model.noise.deviance(fitted)) == pytest.approx(
            deviance(36 * CLEAN).sum(), rel=0.05
        )
        # The projection is smooth where the hard one has no derivative.
        slope = jax.grad(lambda t, m=model: m.project(m.start(X) * t).box.real.sum())
        assert np.isfinite(slope(0.0)) and abs(slope(1e-9)) < 1e4


def test_one_deviation_leaves_a_named_solver_the_papers_projection():
    c, start = magnitudes(RNG.normal(size=16)), RNG.normal(size=16)
    plain, told = (
        jp.unroll(jp.problem(amplitude=c, support=8, noise=n), jp.Fienup(), start, 3).x
        for n in (None, 0.5)
    )
    np.testing.assert_array_equal(plain, told)


def test_shapes_and_values_of_the_noise():
    c = np.ones((8, 8))
    assert jp.problem(amplitude=c, ndim=1, noise=np.arange(8)).noise.shape == (8,)
    assert jp.problem(amplitude=c[:3], ndim=1, noise=np.arange(8)).noise.shape == (3, 8)
    for noise, message in ((-c, "negative"), (np.ones(5), "one an entry"), ("white", "'poisson'")):
        with pytest.raises((ValueError, TypeError), match=message):
            jp.problem(amplitude=c, noise=noise)
    assert not jax.jit(lambda n: jp.problem(amplitude=c, noise=n).valid)(-c)


def test_scaled_counts_are_pointed_out():
    counts = np.random.default_rng(0).poisson(np.linspace(1, 30, 256))
    with pytest.warns(UserWarning, match="multiples of 0.05"):
        jp.problem(intensity=counts / 20, noise="poisson", real=False)
    jp.problem(intensity=counts, noise="poisson", real=False)
