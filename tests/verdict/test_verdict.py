"""`SOLVED` says that the data determine the answer, and `uncertainty` by how much."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from bench import composer, shapes, trust
from jaxphase._verdict.factors import with_factor_reversed
from jaxphase._verdict.roots import with_root_reflected
from jaxphase.operators._base import lenient
from tests.cases import magnitudes, sparse_signals

COUNT = 24
AMBIGUOUS = jp.Status.AMBIGUOUS.value
RNG = np.random.default_rng(0)


def drawn(placement, entries, values="paper"):
    signals = (placement(RNG, (64,), entries, shapes.VALUES[values]) for _ in range(COUNT))
    return np.array([np.pad(x, (0, 128 - len(x))) for x in signals])


def noisy(x, decibels):
    intensity = magnitudes(x) ** 2
    deviation = np.sqrt(np.mean(intensity**2, 1)) / 10 ** (decibels / 20)
    return intensity + deviation[:, None] * RNG.normal(size=x.shape), deviation


def search(intensity, noise=None):
    problems = jp.problem(intensity=intensity, support=64, sparsity=16, ndim=1, noise=noise)
    return jp.solve(problems, max_steps=30_000)


def errors(result, x):
    return np.asarray(jp.metrics.relative_error(result.x, x, ndim=1))


@pytest.mark.heavy
@pytest.mark.parametrize("step", [1, 3])
def test_crowded_spikes_under_a_loose_support_are_ambiguous(step):
    x = np.zeros((COUNT, 128))
    for row in x:
        row[step * RNG.choice(18, 13, replace=False)] = shapes.VALUES["paper"](RNG, 13)
    result = search(*noisy(x, 25))
    assert (errors(result, x) > 0.35).sum() > COUNT // 3, "the family must be hard to tell apart"
    assert not result.solved.any() and (result.status == AMBIGUOUS).sum() > COUNT // 2


@pytest.mark.heavy
@pytest.mark.parametrize("placement", [shapes.echoed, shapes.thrice_echoed])
def test_echoes_come_with_a_rival_that_fits(placement):
    x = drawn(placement, 12, "gaussian")
    result = search(magnitudes(x) ** 2)
    rivals = np.asarray(result.rivals[:, 0])
    found = rivals.any(1)
    assert found.sum() >= COUNT - 3 and not (result.solved & (errors(result, x) > 0.35)).any()
    np.testing.assert_allclose(magnitudes(rivals[found]), magnitudes(x[found]), atol=0.01)
    assert np.isinf(np.asarray(result.uncertainty)[found]).all()


@pytest.mark.rate
@pytest.mark.parametrize("decibels", [20, 45])
def test_the_uncertainty_is_about_the_error(decibels):
    x = sparse_signals(21, 12, COUNT)
    result = search(*noisy(x, decibels))
    ratios = np.asarray(result.uncertainty) / errors(result, x)
    assert result.solved.sum() >= COUNT - 1
    assert ((ratios > 0.5) & (ratios < 2)).sum() >= COUNT - 2 and 0.75 < np.median(ratios) < 1.3
    assert "The noise allows a relative error" in result.message


@pytest.mark.parametrize("xp", [np, jax.numpy], ids=["numpy", "jax"])
def test_a_convolution_is_taken_apart(xp):
    source, kernel = np.zeros((2, 64), np.float32)
    source[[0, 7, 18, 31]], kernel[[0, 3, 13]] = (2, -1.3, 0.7, 1.6), (1, 0.6, -0.4)
    x, twin = (np.convolve(source, taps[:14])[:64] for taps in (kernel, kernel[13::-1]))
    x = np.stack([x, sparse_signals(1, 12, n=64)])
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        rival = np.asarray(with_factor_reversed(xp, 12, xp.asarray(x), xp.zeros(2, np.float32)))
    assert jp.metrics.relative_error(rival[0], twin / np.linalg.norm(twin)) < 1e-3
    assert not rival[1].any()


@pytest.mark.parametrize("xp", [np, jax.numpy], ids=["numpy", "jax"])
def test_a_root_of_a_pulse_or_of_a_short_lattice_is_reflected(xp):
    x, twins = np.zeros((2, 3, 64), np.float32)
    source = np.zeros(40)
    source[[0, 11, 27, 39]] = 2, -1.3, 0.7, 1.6
    x[0, :42], twins[0, :42] = (np.convolve(source, it) for it in ([1, 1.2, 0.5], [0.5, 1.2, 1]))
    x[1, 5:18:4], twins[1, 5:18:4] = (np.convolve([1, -1, 3], it) for it in ([2, 1], [1, 2]))
    x[2] = sparse_signals(1, 8, n=64)
    problems = jp.problem(amplitude=magnitudes(x), sparsity=12, ndim=1)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    with lenient(), np.errstate(all="ignore"):
        rival = np.asarray(with_root_reflected(xp, xp.asarray(x), problems, xp.zeros(3, "f")))
    twins = twins[:2] / np.linalg.norm(twins[:2], axis=1, keepdims=True)
    assert (jp.metrics.relative_error(rival[:2], twins, ndim=1) < 1e-3).all()
    assert not rival[2].any()


@pytest.mark.heavy
def test_a_sparser_fit_on_a_short_lattice_is_not_vouched_for():
    x = np.zeros((COUNT, 128))
    x[:, :49:7] = RNG.choice([-1, 1], (COUNT, 7))
    result = search(*noisy(x, 25))
    assert (errors(result, x) > 0.35).sum() > COUNT // 3, "the family must be hard to tell apart"
    assert not (result.solved & (errors(result, x) > 0.35)).any()


def judged(problem, x, prior=None):
    """The verdict on `x` itself."""
    return jp.solve(problem, jp.Fienup(prior), x0=x, max_steps=1)


def test_a_named_solver_is_held_to_the_same_verdict():
    x = np.zeros((5, 32), np.float32)
    x[0, [0, 1, 4, 10, 12]] = 2, -1, 3, 1.5, -2.5
    x[1, 0:15:3] = 2, -1, 3, 1.5, -2.5
    x[2, [0, 1, 5, 9, 10, 14]] = np.outer([1, 0.5], [2, -1, 3]).ravel()
    x[3, [0, 1, 11, 12]] = 1, 2, 2, 1
    # On a lattice, reflecting a real root gives five entries with the same magnitudes.
    x[4, [0, 3, 9, 12]] = 1, 2, 2, 1
    result = judged(jp.problem(amplitude=magnitudes(x), support=16, sparsity=6, ndim=1), x)
    assert result.status.tolist() == [0, AMBIGUOUS, AMBIGUOUS, 0, AMBIGUOUS]
    assert result.uncertainty[0] < 1e-5 and np.isinf(result.uncertainty[1:3]).all()


def test_a_separable_image_has_a_mirror_image():
    pictures = [shapes.speckle(RNG, (8, 8)), shapes.separable(RNG, (8, 8))]
    x = np.pad(pictures, ((0, 0), (0, 8), (0, 8)))
    result = judged(jp.problem(amplitude=magnitudes(x, 2), support=8, ndim=2), x)
    assert result.status.tolist() == [0, AMBIGUOUS]


@pytest.mark.slow
def test_a_soft_prior_is_no_evidence_and_a_constraint_is():
    wave = np.exp(1j * shapes.field(RNG, (12, 12), 1)) * (np.indices((12, 12)).sum(0) < 10)
    operator = composer.Defocus(np.float32([4]), wave.shape)
    problem = jp.problem(amplitude=abs(operator(wave + 0.5)), operator=operator, real=False)
    assert judged(problem, wave + 0.5, jp.priors.TotalVariation(1e-7)).status == AMBIGUOUS
    problem = jp.problem(amplitude=abs(operator(wave)), operator=operator, real=False)
    assert judged(problem, wave, jp.priors.Modulus(abs(wave))).solved


def test_parts_that_no_measurement_joins_are_ambiguous():
    x = RNG.normal(size=(2, 160)).astype(np.float32)
    x[1, 60:100] = 0
    operator = jp.operators.STFT(160, 16, 4)
    problems = jp.problem(amplitude=abs(jax.vmap(operator)(x)), operator=operator)
    assert judged(problems, x).status.tolist() == [0, AMBIGUOUS]


@pytest.mark.heavy
def test_noisy_planes_are_solved_and_say_how_well():
    wave = 30 * np.exp((2j - 0.5) * shapes.photograph(RNG, (32, 32)))
    operator = composer.Defocus(np.float32([3, 8, 20]), wave.shape)
    counts = RNG.poisson(abs(np.asarray(operator(wave))) ** 2)
    result = jp.solve(jp.problem(intensity=counts, operator=operator, real=False, noise="poisson"))
    error = jp.metrics.relative_error(result.x, wave, operator=operator)
    assert result.solved and error < 0.06 and 0.7 < result.uncertainty / error < 1.4
    assert result.iterations < 10_000


@pytest.mark.heavy
def test_exact_photographs_need_no_prior():
    x = np.pad([shapes.photograph(RNG, (32, 32)) for _ in range(6)], ((0, 0), (0, 32), (0, 32)))
    result = jp.solve(jp.problem(amplitude=magnitudes(x, 2), support=32, ndim=2), max_steps=20_000)
    assert result.solved.all() and jp.metrics.relative_error(result.x, x, ndim=2).max() < 1e-3


@pytest.mark.rate
def test_composed_problems_are_seldom_wrongly_solved():
    figures = trust.summary(trust.outcomes(composer.SETTINGS[1], 450, held_out=False, seed=11))
    assert figures["problems"] - figures["right"] > 100 and figures["solved"] > 60
    assert figures["solved but wrong"] <= 1


def test_a_prior_at_the_wrong_scale_is_named_and_vouches_for_nothing():
    problem = jp.problem(amplitude=np.ones((8, 8)), real=False)
    with pytest.warns(UserWarning, match="Modulus prior, the answer has 8 times"):
        result = jp.solve(problem, prior=jp.priors.Modulus(1.0), max_steps=300)
    assert result.status == jp.Status.OUT_OF_STEPS and np.isinf(result.uncertainty)
