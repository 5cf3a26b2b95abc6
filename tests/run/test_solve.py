"""`solve` with a solver: the loops, restarts, batches and transformations."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._solve import _step_count
from tests import reference
from tests.cases import magnitudes, recovered, residual, sparse_problem, sparse_signals

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))
STARTS = np.random.default_rng(0).normal(size=(5, 128)).astype(np.float32)
EVERY = [
    jp.Fienup(jp.priors.L0(8)),
    SOLVER,
    jp.WirtingerFlow(jp.priors.L1(50)),
    jp.GESPAR(),
    jp.HIO(),
    jp.RAAR(),
    jp.RRR(),
    jp.DifferenceMap(),
    jp.LearnedFISTAPH(jp.priors.L1(0.2), memory=0.5),
]


def name(solver):
    return type(solver).__name__


@pytest.mark.parametrize("solver", [SOLVER, jp.WirtingerFlow(jp.priors.L1(50)), jp.RRR()], ids=name)
def test_scan_equals_while_equals_vmap(solver):
    problem, truth = sparse_problem()
    c = magnitudes(truth)
    scanned = [reference.hard(np.asarray(x), 8) for x in jp.unroll(problem, solver, STARTS, 12).x]
    residuals = [residual(x, c) for x in scanned]
    looped = jp.solve(problem, solver, x0=STARTS, max_steps=12, tol=0)
    mapped = jax.vmap(lambda x0: jp.solve(problem, solver, x0=x0, max_steps=12, tol=0))(STARTS)
    np.testing.assert_allclose(mapped.x, scanned, atol=2e-3)
    np.testing.assert_allclose(looped.x, scanned[np.argmin(residuals)], atol=2e-3)
    np.testing.assert_allclose(looped.restart_residuals, residuals, atol=1e-4)
    assert looped.residual == pytest.approx(residual(looped.x, c), rel=1e-4)
    assert (looped.iterations, looped.status) == (60, jp.Status.OUT_OF_STEPS)


def test_a_batch_equals_its_problems_alone_and_under_jit():
    problems, _ = sparse_problem(count=6)
    problems = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), problems)

    def run(problem):
        return jp.solve(problem, SOLVER, restarts=601, max_steps=10, tol=0, key=4)

    batch, jitted, alone = (
        run(problems),
        jax.jit(run)(problems),
        run(jax.tree.map(lambda a: a[1, 2], problems)),
    )
    assert batch.x.shape == (2, 3, 128)
    np.testing.assert_array_equal(batch.iterations, np.full((2, 3), 6010))
    for a, b in zip(jax.tree.leaves(batch), jax.tree.leaves(jitted), strict=True):
        np.testing.assert_allclose(a, b, atol=2e-2)
    np.testing.assert_allclose(batch.x[1, 2], alone.x, atol=1e-4)
    np.testing.assert_allclose(batch.residual, batch.restart_residuals.min(-1), rtol=1e-5)
    assert len(np.unique(alone.restart_residuals)) > 590


def test_the_stopping_rule_is_in_the_users_units(double):
    problem = jp.problem(amplitude=magnitudes(sparse_signals(0, 8).astype(float)), support=64)
    solver = jp.Fienup(jp.priors.L1(0.2))
    changes = abs(np.diff(jp.unroll(problem, solver, STARTS[0], 1000).objective))
    result = jp.solve(problem, solver, x0=STARTS[0], tol=1e-5)
    assert result.iterations == np.argmax(changes <= 1e-5) + 2
    assert (result.status, result.solved, result.x.dtype) == (jp.Status.STALLED, False, np.float64)


@pytest.mark.slow
def test_a_result_resumes_exactly(tmp_path):
    problem, _ = sparse_problem(count=2)
    options = {"solver": SOLVER, "tol": 0}
    jp.save(tmp_path / "half", jp.solve(problem, x0=STARTS[0], max_steps=7, **options))
    resumed = jp.solve(problem, x0=jp.load(tmp_path / "half"), max_steps=8, **options)
    whole = jp.solve(problem, x0=STARTS[0], max_steps=15, **options)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-4)
    assert resumed.iterations.tolist() == [15, 15]
    handed_over = jp.solve(problem, jp.Fienup(jp.priors.L0(8)), x0=whole)
    assert (handed_over.residual <= whole.residual).all()


@pytest.mark.slow
def test_the_best_of_many_lanes_resumes_in_the_layout_of_its_own_transform():
    problem, _ = sparse_problem()
    options = {"solver": jp.LearnedFISTAPH(jp.priors.L1(0.2), memory=0.5), "tol": 0}
    half = jp.solve(problem, x0=np.tile(STARTS[0], (16, 1)), max_steps=4, **options)
    whole = jp.solve(problem, x0=STARTS[0], max_steps=8, **options)
    assert half.state_kind != whole.state_kind
    resumed = jp.solve(problem, x0=half, max_steps=4, **options)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-3)


def test_new_data_and_hyperparameters_compile_nothing(compilations):
    def run(seed, lam, steps):
        problem, _ = sparse_problem(seed, 7)
        solver = jp.FISTAPH(jp.priors.L1([lam, 0.2]), momentum=lam)
        jp.solve(problem, solver, key=seed, restarts=9, max_steps=steps, tol=lam / 100)
        jp.unroll(problem, solver, STARTS[seed], 3)
        jp.solve(problem, key=seed)

    run(0, 0.1, 20)
    assert compilations
    compilations.clear()
    run(1, 0.3, 30)
    assert not compilations


def test_a_users_solver_is_traced_once():
    traces = []

    class Relaxed(jp.Solver):
        rate: float = jp.solvers.schedule(1.5)

        def init(self, model, start, key):
            return start.box

        def step(self, model, x, k):
            traces.append(k)
            target = model.truncate(model.project(model.lift(x)).box)
            return x + jp.solvers.at_step(self.rate, k, x) * (target - x)

        def estimate(self, model, x, k):
            return x

    problem, truth = sparse_problem(sparsity=4)
    for rate in (1.5, 1.2):
        assert recovered(jp.solve(problem, Relaxed(rate), restarts=1000, max_steps=100).x, truth)
    assert len(traces) == 1


@pytest.mark.slow
def test_bad_traced_values_spoil_nothing_else():
    c = magnitudes(sparse_signals(0, 8, 4))
    bad = c.copy()
    bad[1, 5], bad[2] = np.nan, -bad[2]

    @jax.jit
    def run(c, lam):
        problem = jp.problem(amplitude=c, support=64, sparsity=8, ndim=1)
        return jp.solve(problem, jp.FISTAPH(jp.priors.L1(lam)), restarts=4, max_steps=20)

    good, mixed = run(c, 0.2), run(bad, 0.2)
    assert mixed.status[1:3].tolist() == [jp.Status.BAD_INPUT] * 2
    assert not mixed.x[1:3].any() and not mixed.solved[1:3].any()
    np.testing.assert_array_equal(mixed.x[::3], good.x[::3])
    assert (run(c, -0.2).status == jp.Status.BAD_INPUT.value).all()


def test_divergence_is_reported():
    result = jp.solve(
        sparse_problem()[0], jp.Fienup(jp.priors.Custom(lambda x, t: x * jnp.nan)), restarts=2
    )
    assert (result.status, result.residual) == (jp.Status.DIVERGED, np.inf)
    assert not result.x.any()


@pytest.mark.parametrize("solver", [None, SOLVER], ids=name)
def test_zero_data_give_zero(solver):
    result = jp.solve(jp.problem(amplitude=np.zeros(128), support=64, sparsity=8), solver)
    assert result.solved and result.residual == 0 and not result.x.any()


@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_solvers_work_in_any_units(scale):
    truth = sparse_signals(0, 8)

    def run(scale, solver):
        intensity = (magnitudes(truth) * np.float32(scale)) ** 2
        problem = jp.problem(intensity=intensity, support=64, sparsity=8)
        return jp.solve(problem, solver, restarts=4, max_steps=10).x / scale

    for make in (
        lambda s: jp.FISTAPH(jp.priors.L1(0.2 * s)),
        lambda s: jp.WirtingerFlow(jp.priors.L0(8)),
    ):
        np.testing.assert_allclose(run(scale, make(scale)), run(1.0, make(1.0)), atol=1e-3)


def test_a_lambda_that_wipes_out_the_signal_is_warned_of():
    with pytest.warns(UserWarning, match="lambda wiped out"):
        jp.solve(sparse_problem()[0], jp.FISTAPH(jp.priors.L1(100.0)))


def test_step_counts_do_not_overflow():
    spent = np.array([[2**17, 5]], np.int32)
    assert int(_step_count(spent, None)[0]) == 2**33 + 5
    assert jax.jit(lambda spent: _step_count(spent, None))(spent)[0] == 2**31 - 1


def test_an_interrupt_stops_the_work(capsys):
    problem, _ = sparse_problem()
    jp.solve(problem, SOLVER, max_steps=1, tol=0, progress=True)
    assert "solve: done" in capsys.readouterr().err
    # An alarm stands in for Ctrl-C, which test runners and background jobs may ignore.
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    with pytest.raises(KeyboardInterrupt):
        jp.solve(problem, SOLVER, max_steps=2**31 - 1, tol=0)
    # The workers must come free: an abandoned run would hold them for hours.
    assert jp.solve(problem, SOLVER, max_steps=1, tol=0).iterations == 100
