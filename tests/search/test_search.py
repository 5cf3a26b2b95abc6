"""`solve` with no solver, on sparse signals."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._run.jobs import raw_key
from tests.cases import magnitudes, recovered, residual, sparse_problem, sparse_signals

pytestmark = pytest.mark.heavy
COUNT = 24


def solve_batch(intensity, sparsity=16, max_steps=400_000, **options):
    problem = jp.problem(intensity=intensity, support=64, sparsity=sparsity, ndim=1, **options)
    return jp.solve(problem, max_steps=max_steps)


def with_noise(x, snr):
    intensity = magnitudes(x) ** 2
    sigma = np.sqrt(np.mean(intensity**2, 1)) / 10 ** (snr / 20)
    return intensity + sigma[:, None] * np.random.default_rng(5).normal(size=x.shape), sigma


@pytest.mark.parametrize(("true", "told"), [(1, 16), (6, 16), (16, 16), (24, 24), (12, None)])
def test_recovery_with_the_sparsity_known_overestimated_or_unknown(true, told):
    x = sparse_signals(true, true, COUNT)
    result = solve_batch(magnitudes(x) ** 2, told)
    assert recovered(result.x, x).sum() >= COUNT - 1
    np.testing.assert_array_equal(result.solved, recovered(result.x, x))
    assert np.median(jp.metrics.relative_error(result.x, x, ndim=1)) < 1e-5
    assert not result.x[:, 64:].any()


@pytest.mark.parametrize("family", ["gaussian", "wide", "binary"])
def test_other_amplitudes_in_any_units(family):
    x = np.asarray(jp.signals.sparse(1, 128, 16, batch=COUNT, family=family))
    x = x * np.geomspace(1e-15, 1e14, COUNT, dtype=np.float32)[:, None]
    errors = jp.metrics.relative_error(solve_batch(magnitudes(x) ** 2).x, x, ndim=1)
    assert (errors < 1e-3).sum() >= COUNT - 1


@pytest.mark.parametrize("given", [False, True])
def test_noisy_answers_are_marked_solved_when_right(given):
    x = sparse_signals(7, 16, COUNT)
    intensity, sigma = with_noise(x, 20)
    result = solve_batch(intensity, noise=sigma if given else None)
    right, solved = recovered(result.x, x), np.asarray(result.solved)
    assert right.sum() >= COUNT - 1
    assert not (solved & ~right).any() and (right & ~solved).sum() <= 1


def test_what_cannot_be_told_is_not_claimed():
    intensity, _ = with_noise(sparse_signals(7, 16, COUNT), 30)
    symmetrised = (intensity + np.roll(intensity[:, ::-1], 1, 1)) / 2
    assert np.median(solve_batch(symmetrised, max_steps=30_000).status) == jp.Status.UNVERIFIED
    dense = np.pad(np.random.default_rng(0).normal(size=(COUNT, 64)), ((0, 0), (0, 64)))
    for sparsity in (16, None):
        assert not solve_batch(magnitudes(dense) ** 2, sparsity, max_steps=20_000).solved.any()
    drowned, _ = with_noise(sparse_signals(7, 16, COUNT), 6)
    with pytest.warns(UserWarning, match="far from symmetric"):
        assert not solve_batch(drowned, max_steps=20_000).solved.any()


@pytest.mark.parametrize("budget", [0, 10, 300, 50_000])
def test_the_budget_is_kept(budget):
    result = solve_batch(magnitudes(sparse_signals(0, 50, COUNT)) ** 2, max_steps=budget)
    assert budget // 4 <= int(result.iterations.min()) <= int(result.iterations.max()) <= budget
    assert (np.count_nonzero(result.x, axis=1) <= 16).all()


def test_jit_and_vmap_give_the_eager_answer():
    x = sparse_signals(2, 8, 3)
    c = magnitudes(x)

    def run(c):
        return jp.solve(jp.problem(amplitude=c, support=64, sparsity=8), key=3)

    eager = [run(row) for row in c]
    mapped = jax.jit(jax.vmap(run))(np.vstack([c, c[:1] * np.nan]))
    assert mapped.status.tolist() == [0, 0, 0, jp.Status.BAD_INPUT]
    np.testing.assert_allclose(mapped.x[:3], [result.x for result in eager], atol=1e-3)
    np.testing.assert_array_equal(run(c[0]).x, eager[0].x)
    assert eager[0].residual == pytest.approx(residual(eager[0].x, c[0]), abs=1e-6)


def test_the_answer_does_not_depend_on_key_or_units():
    x = sparse_signals(3, 16, COUNT)
    answers = [
        jp.solve(
            jp.problem(amplitude=magnitudes(x) * scale, support=64, sparsity=16, ndim=1), key=key
        ).x
        / scale
        for key, scale in enumerate([1.0, 1e-15, 1e15])
    ]
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-3)


def test_a_good_start_is_polished_where_it_lies():
    problem, x = sparse_problem(sparsity=8)
    result = jp.solve(problem, x0=x + 0.1 * np.cos(np.arange(128, dtype=np.float32) ** 2))
    np.testing.assert_allclose(result.x, x, atol=1e-4)
    assert result.iterations < 1000


def test_complex_centred_odd_and_incomplete_in_double(double):
    rng = np.random.default_rng(0)
    x = np.zeros(101, complex)
    x[rng.choice(np.arange(30, 70), 8, replace=False)] = rng.normal(size=8) + 1j * rng.normal(
        size=8
    )
    missing = abs(np.arange(101) - 50) < 3
    c = np.where(missing, np.nan, np.fft.fftshift(magnitudes(x)))
    problem = jp.problem(
        amplitude=c, missing=missing, support=41, sparsity=8, real=False, centered=True
    )
    result = jp.solve(problem)
    assert result.solved and jp.metrics.relative_error(result.x, x) < 1e-10
    assert not result.x[:30].any() and not result.x[71:].any()


@pytest.mark.parametrize("faint", [0.0, 0.015])
def test_faint_entries_are_kept_when_real_and_dropped_when_not(faint):
    x = np.array(jp.signals.sparse(5, 128, 12, batch=COUNT))
    x[np.arange(COUNT), 20 + np.argmax(x[:, 20:] == 0, axis=1)] = faint
    assert recovered(solve_batch(magnitudes(x) ** 2, None).x, x).all()


def test_entries_of_wide_range_with_the_sparsity_unknown():
    x = jp.signals.sparse(5, 128, 12, batch=COUNT, family="wide")
    result = solve_batch(magnitudes(x) ** 2, None)
    # One dominant entry slows the polish, so a few fits stop just short of exact.
    assert recovered(result.x, x).sum() >= COUNT - 3
    assert jp.metrics.relative_error(result.x, x, ndim=1).max() < 0.01


def test_a_seed_is_the_key_that_jax_makes_of_it():
    for seed in (0, 7, 2**31 - 1, -3):
        np.testing.assert_array_equal(raw_key(seed), jax.random.key_data(jax.random.key(seed)))


def test_two_spikes_under_a_loose_bound_stay_two():
    x = np.asarray(jp.signals.sparse(8, 128, 2, batch=4 * COUNT)).reshape(4, COUNT, 128)
    for batch in x:
        result = solve_batch(magnitudes(batch) ** 2)
        np.testing.assert_array_equal(np.count_nonzero(result.x, axis=1), 2)
        assert jp.metrics.relative_error(result.x, batch, ndim=1).max() < 0.01


@pytest.mark.parametrize("budget", [3000, 30_000])
def test_amplitudes_passed_as_intensities_are_not_solved(budget):
    noisy, _ = with_noise(sparse_signals(9, 8, COUNT), 14)
    assert not solve_batch(np.sqrt(noisy.clip(0)), max_steps=budget).solved.any()
