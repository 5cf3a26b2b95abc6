"""The residual as a run went, and going on from a result."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from tests.cases import residual, sparse_problem

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))


def test_a_named_solver_records_every_step_of_its_best_run():
    problem, x = sparse_problem()
    start = x + np.cos(np.arange(128, dtype=np.float32) ** 2) * (np.arange(128) < 64)
    plain, recorded = (
        jp.solve(problem, SOLVER, x0=start, max_steps=12, tol=0, history=wanted)
        for wanted in (False, True)
    )
    path = jp.unroll(problem, SOLVER, start, 12, trajectory=True).trajectory
    expected = [residual(jp.priors.L0(8).prox(point), problem.amplitude) for point in path]
    assert plain.history is None and recorded.history_steps.tolist() == list(range(13))
    np.testing.assert_allclose(recorded.history[1:], expected, rtol=1e-3)
    np.testing.assert_allclose(recorded.x, plain.x, atol=1e-4)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_a_search_records_the_run_that_won(wrap, tmp_path):
    result = wrap(lambda problems: jp.solve(problems, history=True))(sparse_problem(count=3)[0])
    history, steps = np.asarray(result.history), np.asarray(result.history_steps)
    np.testing.assert_array_equal(history[:, -1], result.residual)
    assert (history[:, 0] > 0.3).all() and (history[:, -2] < 0.3).all() and result.solved.all()
    assert (np.diff(steps) >= 0).all() and (steps[:, -1] <= np.asarray(result.iterations)).all()
    jp.save(tmp_path / "result", result)
    np.testing.assert_array_equal(jp.load(tmp_path / "result")[1].history, history[1])


def defined(width):
    class Mine(jp.Solver):
        def init(self, model, start, key):
            return (start.box,) * width

        def step(self, model, state, k):
            return (model.project(model.lift(state[0])).box,) * width

        def estimate(self, model, state, k):
            return state[0]

    return Mine()


def test_a_result_that_cannot_be_carried_on_says_so():
    problem, _ = sparse_problem()
    earlier = jp.solve(problem, defined(1), restarts=1, max_steps=2)
    with pytest.raises(ValueError, match=r"cannot be carried on.*x0=result\.x"):
        jp.solve(problem, defined(2), x0=earlier, max_steps=2)
    with pytest.raises(ValueError, match="cannot be carried on"):
        jp.unroll(problem, defined(2), earlier, 2)
    with pytest.raises(TypeError, match="a signal or a result, not a Problem"):
        jp.solve(problem, defined(1), x0=problem)


@pytest.mark.slow
def test_a_result_can_be_the_carry_of_a_loop():
    problem, _ = sparse_problem()

    def more(result, _):
        return jp.solve(problem, SOLVER, x0=result, max_steps=3, tol=0), None

    first = jp.solve(problem, SOLVER, restarts=4, max_steps=3, tol=0)
    assert jax.lax.scan(more, first, length=2)[0].iterations == 12 + 2 * 3
    found = jp.solve(problem, max_steps=2000)
    assert jax.lax.fori_loop(0, 2, lambda _, it: jp.solve(problem, x0=it), found).solved


@pytest.mark.slow
def test_the_results_of_a_batch_are_starts_for_one_problem():
    problems, _ = sparse_problem(count=3)
    earlier = jp.solve(problems, SOLVER, restarts=2, max_steps=3, tol=0)
    for starts in (earlier, list(earlier)):
        later = jp.solve(problems[1], SOLVER, x0=starts, max_steps=0)
        assert later.restart_residuals.argmin() == 1 and later.restart_residuals.shape == (3,)
