"""The model in a user's own loop, the options of `unroll`, and indexing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from tests.cases import sparse_problem

SOLVER = jp.FISTAPH(jp.priors.L1(np.linspace(0.1, 0.3, 6)))
START = np.random.default_rng(0).normal(size=128)


def test_a_users_scan_equals_unroll_and_its_trajectory():
    problem = sparse_problem()[0]
    model = problem.model()

    def step(state, k):
        state = SOLVER.step(model, state, k)
        return state, model.answer(SOLVER.estimate(model, state, k + 1))

    first = SOLVER.init(model, model.start(START), jax.random.key(0))
    path = jax.lax.scan(step, first, jnp.arange(7))[1]
    unrolled = jp.unroll(problem, SOLVER, START, 7, trajectory=True)
    np.testing.assert_allclose(unrolled.trajectory, path, atol=1e-4)
    np.testing.assert_allclose(unrolled.x, path[-1], atol=1e-4)


def test_unroll_draws_starts_and_goes_on():
    problems = sparse_problem(count=2)[0]
    whole, half = (jp.unroll(problems, SOLVER, steps=n, restarts=3, key=5) for n in (6, 3))
    assert whole.x.shape == (2, 3, 128) and not np.allclose(whole.x[0, 0], whole.x[0, 1])
    rest = jp.unroll(problems, SOLVER, half, 3)
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-4)
    np.testing.assert_allclose(rest.objective, whole.objective[..., 3:], rtol=1e-4)


def test_batches_index_and_a_part_of_a_result_resumes():
    problems = sparse_problem(count=5)[0]
    assert (len(problems), problems[1:4].batch, problems[-1].batch) == (5, (3,), ())
    np.testing.assert_array_equal(
        problems[np.array([3, 0])].amplitude, problems.amplitude[::-1][1::3]
    )
    options = {"solver": SOLVER, "tol": 0, "max_steps": 4}
    result = jp.solve(problems, restarts=1, **options)
    later = jp.solve(problems[2], x0=result[2], **options)
    whole = jp.solve(problems, restarts=1, **options | {"max_steps": 8})
    np.testing.assert_allclose(later.x, whole[2].x, atol=1e-3)
    assert result[2] and [row.batch for row in result] == [()] * 5
    with pytest.raises(TypeError, match="not a batch"):
        result[2][0]
    with pytest.raises(ValueError, match="of one problem"):
        problems.model()


def test_a_repr_shows_the_range():
    assert repr(jp.priors.L1([0.2, 0.9, 0.1, 0.3])) == "L1(lam=<4 values: 0.1 to 0.9>)"


def test_a_lambda_that_training_made_negative_is_named():
    solver = jax.tree.map(lambda a: a - 1, SOLVER)
    for run in (jp.solve, lambda *given: jp.unroll(*given, steps=2)):
        with pytest.raises(ValueError, match=r"prior\.lam \(lambda\) is negative"):
            run(sparse_problem()[0], solver)


class Doubling(jp.Solver):
    def init(self, model, start, key):
        return jnp.ones(model.shape).at[3].set(2.0), start.box

    def step(self, model, state, k):
        return state[0], state[1] * 1e3

    def estimate(self, model, state, k):
        return state[0] + 0 * state[1]

    def progress(self, model, before, after, k):
        return jnp.float32(1)


@pytest.mark.parametrize("tol", [0, None])
def test_a_run_that_overflows_keeps_its_last_finite_estimate(tol):
    result = jp.solve(sparse_problem(sparsity=1)[0], Doubling(), restarts=2, tol=tol)
    assert np.flatnonzero(result.x).tolist() == [3] and result.status == jp.Status.DIVERGED
    assert result.iterations == 2 * 4


def test_keys_of_another_generator():
    problem = sparse_problem()[0]
    keys = (jax.random.key(seed, impl="rbg") for seed in (1, 1, 2))
    a, b, c = (jp.solve(problem, SOLVER, key=key, restarts=1, tol=0, max_steps=4).x for key in keys)
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_bases_take_numpy_arrays():
    for basis in (jp.priors.Wavelet(2), jp.priors.DCT(), jp.priors.Matrix(np.eye(8)[::-1])):
        np.testing.assert_allclose(
            basis.synthesize(np.array(basis.analyze(np.arange(8)))), range(8), atol=1e-5
        )
