import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase import training
from jaxphase.priors import L0, L1
from tests.cases import sparse_problem


def test_the_best_of_several_starts_lies_between_the_least_and_the_mean():
    losses = np.float32([[0.1, 0.5, 0.9], [0.3, np.nan, 0.6]])
    np.testing.assert_allclose(training.best_of(losses, 1e-5), [0.1, 0.3], atol=1e-4)
    np.testing.assert_allclose(training.best_of(losses, 1e3), [0.5, 0.5], atol=1e-3)
    weights = jax.grad(lambda it: training.best_of(it, 0.1).sum())(losses)
    np.testing.assert_allclose(weights[0], jax.nn.softmax(-losses[0] / 0.1), rtol=1e-4)
    assert weights[1, 1] == 0


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["numpy", "jit"])
def test_one_wild_gradient_does_not_set_the_direction(wrap):
    gradients = {"a": np.ones((2, 5), "f"), "b": np.zeros((2, 5, 3), "F")}
    gradients["a"][0, 3], gradients["b"][0, 3, 1], gradients["a"][1, 4] = 0, -1e9j, np.nan
    total = wrap(lambda it: training.clipped_sum(it, np.full((2, 5), 0.1, "f"), 0.8))(gradients)
    assert total["a"] == pytest.approx(0.8)
    np.testing.assert_allclose(total["b"], [0, -0.1j, 0], atol=1e-6)
    with pytest.raises(ValueError, match="must begin with"):
        training.clipped_sum(gradients, np.ones(5))


def test_coordinates_keep_lambda_positive_and_leave_what_is_frozen_or_off():
    space = training.coordinates(jp.FISTAPH(L1(0.2), 0.5), 6, frozen="momentum")
    moved = space.solver(space.origin() - 0.3)
    assert space.origin().shape[0] == 1 and moved.trained_steps == 6
    assert (moved.prior.lam > 0).all() and moved.prior.lam.min() < 0.02
    assert moved.momentum == 0.5 and moved.cooling == 0
    assert training.coordinates(jp.FISTAPH(L1(0.2), cooling=1), 6).origin().shape[0] == 3


def test_smoothing_fades_the_derivative_and_with_no_softness_changes_no_run():
    problem, x = sparse_problem()
    start, solver = x + 0.1 * np.cos(np.arange(len(x), dtype="f")), jp.Fienup(L1(0.2))

    def size(start, solver):
        return jp.unroll(problem, solver, start, 2).x.sum()

    plain, faded = (
        jax.value_and_grad(size)(start, it) for it in (solver, training.smoothed(solver, 0.0, 0.5))
    )
    assert faded[0] == pytest.approx(float(plain[0]), rel=1e-4)
    np.testing.assert_allclose(faded[1], plain[1] / 4, atol=1e-4)
    assert size(start, training.smoothed(solver, 0.5)) != pytest.approx(float(plain[0]), rel=1e-3)


def test_cooling_leaves_no_bias():
    problem, x = sparse_problem()
    errors = [
        jp.metrics.relative_error(
            jp.unroll(problem, jp.FISTAPH(L1(0.2), 0.5, cooling=it), x, 80).x, x
        )
        for it in (0, 1)
    ]
    assert errors[0] > 0.02 and errors[1] < 1e-3


def test_equinox_sees_schedules_that_were_given_as_floats():
    solver, (problem, x) = jp.FISTAPH(L1(0.2), 0.5), sparse_problem()
    assert len(jax.tree.leaves(eqx.filter(solver, eqx.is_inexact_array))) == 2
    gradient = eqx.filter_grad(lambda it: abs(jp.unroll(problem, it, x, 2).x).sum())(solver)
    assert gradient.prior.lam < 0


def test_metrics_take_the_batch_from_the_operator():
    rng = np.random.default_rng(0)
    masks = jp.operators.Masks(1j ** rng.integers(4, size=(3, 16)))
    x = (rng.normal(size=(5, 16)) + 1j * rng.normal(size=(5, 16))).astype("F")
    turned = x * np.exp(1j * np.arange(5))[:, None].astype("F")
    np.testing.assert_allclose(
        jp.metrics.relative_error(turned, x, operator=masks), [0] * 5, atol=1e-5
    )


@pytest.mark.slow
def test_an_unconverged_solve_refuses_its_gradient():
    problem, _ = sparse_problem()

    def size(lam):
        return abs(jp.solve(problem, jp.FISTAPH(L1(lam)), restarts=1, max_steps=3).x).sum()

    assert np.isfinite(size(0.1))
    with pytest.raises(Exception, match="has not converged"):
        jax.block_until_ready(jax.grad(size)(0.1))


@pytest.mark.slow
def test_an_overflowing_derivative_is_refused_and_a_smoothed_one_is_finite():
    problem, _ = sparse_problem(sparsity=12)

    def size(lam, wrap):
        run = jp.unroll(problem, wrap(jp.FISTAPH(L1(lam), 1.1)), steps=3000, restarts=16)
        return jnp.sum(run.x**2)

    with pytest.raises(Exception, match="has overflowed"):
        jax.block_until_ready(jax.grad(size)(0.1, lambda it: it))
    assert np.isfinite(jax.grad(size)(0.1, lambda it: training.smoothed(it, discount=0.7)))


def case(sparsity, count=6):
    return sparse_problem(sparsity=sparsity, count=count)


@pytest.mark.slow
def test_compare_counts_what_solve_recovers_and_compiles_once_for_all_sparsities(compilations):
    solvers, options = {"AM": jp.Fienup(L0())}, {"restarts": 8, "max_steps": 30, "progress": False}
    cases = {k: case(k) for k in (2, 3, 5, 30)}
    jp.compare(solvers, {k: cases[k] for k in (2, 30)}, **options)
    compilations.clear()
    result = jp.compare(solvers, cases, **options)
    assert not compilations and result.compile_seconds == {"AM": 0}
    rates, (low, high) = result.rate["AM"], result.rate_interval["AM"].T
    assert rates[0] > 0.8 and rates[-1] == 0 and (low <= rates).all() and (rates <= high).all()
    assert high[-1] == pytest.approx(0.39, abs=0.01) and (result.seconds["AM"] > 0).all()
    assert len(jp.plot.comparison(result).axes) == 2 and "AM" in repr(result)


def test_compare_names_a_bad_case():
    problems, truth = case(2)
    with pytest.raises(ValueError, match="case 'a' has true signals of shape"):
        jp.compare({"AM": jp.Fienup()}, {"a": (problems, truth[:2])})
    with pytest.raises(TypeError, match="must be a pair"):
        jp.compare({"AM": jp.Fienup()}, {"a": problems})
