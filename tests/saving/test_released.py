"""What earlier releases saved still opens, whole, and goes on."""

import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxphase as jp
from tests.cases import recovered, sparse_problem

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def saved():
    return jp.load(SAVED / "format-1-everything.npz")


def test_priors_problems_and_results(saved):
    for name, expected in saved["proxes"].items():
        np.testing.assert_allclose(saved["priors"][name].prox(saved["probe"]), expected, atol=1e-5)
    assert len(saved["priors"]["long sum"].terms) == 5
    for name, support in saved["supports"].items():
        np.testing.assert_array_equal(saved["problems"][name].support, support)
    assert saved["problems"]["long"][1].noise == pytest.approx(0.2)
    assert saved["untuned"].message.startswith(jp.Status(int(saved["untuned"].status)).name)
    assert saved["unrolled"].objective.shape == (3,) and saved["unrolled"].trajectory is None


@pytest.mark.slow
@pytest.mark.parametrize("index", range(7))
def test_results_resume(saved, index):
    run = saved["runs"][index]
    problem = saved["problems"][run["problem"]]
    later = jp.solve(problem, run["solver"], x0=run["result"], max_steps=5, tol=0)
    np.testing.assert_allclose(later.x, run["later"], atol=2e-3)


@jax.jit
def with_truth(key):
    x = jp.signals.sparse(key, 32, 4, batch=32)
    return jp.problem(amplitude=jp.signals.measure(x, ndim=1), support=16, sparsity=4, ndim=1), x


def sample(key):
    return with_truth(key)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("evolution", None), ("backprop", "backprop")])
def test_checkpoints_resume(tmp_path, name, method):
    path = shutil.copy(SAVED / f"format-1-checkpoint-{name}.npz", tmp_path)
    options = {"steps": 4, "restarts": 4, "validate_every": 2, "progress": False, "updates": 4}
    solver = jp.FISTAPH(jp.priors.L1(0.2))
    learned = jp.learn(
        solver, sample, checkpoint=path, method=method, optimizer=optax.adam(0.01), **options
    )
    expected = jp.load(SAVED / "format-1-learned.npz")[name]
    for entry in ("loss", "validation"):
        np.testing.assert_allclose(learned.history[entry], expected.history[entry], rtol=2e-3)
    np.testing.assert_allclose(learned.solver.momentum, expected.solver.momentum, atol=0.01)
    assert expected.solver.trained_steps == 4


@pytest.mark.heavy
def test_a_trained_solver_runs_for_its_own_length_and_survives_a_longer_one(saved):
    solver = jp.load(SAVED / "format-1-trained.npz")["LearnedFISTAPH, long"]
    assert solver.trained_steps == 32 and saved["runs"][1]["solver"].trained_steps is None
    problems, x = sparse_problem(sparsity=12, count=8)
    result = jp.solve(problems, solver)
    assert recovered(result.x, x).all() and int(result.iterations.max()) <= 3200
    longer = jp.solve(problems, solver, max_steps=1000)
    assert (np.count_nonzero(longer.x, axis=1) == 12).all() and np.isfinite(longer.residual).all()


@pytest.mark.slow
def test_format_2_results_and_checkpoints_go_on(tmp_path):
    saved, solver = jp.load(SAVED / "format-2.npz"), jp.FISTAPH(jp.priors.L1(0.2))
    # It was saved with its last momentum holding, as that of a solver with no length does.
    holding = saved["learned"].solver.with_length(None)
    later = jp.solve(saved["problem"], holding, x0=saved["result"], max_steps=5, tol=0)
    np.testing.assert_allclose(later.x, saved["later"], atol=2e-3)

    path = shutil.copy(SAVED / "format-2-checkpoint.npz", tmp_path)
    options = {"steps": 4, "restarts": 4, "validate_every": 2, "progress": False, "updates": 3}
    learned = jp.learn(solver, with_truth, checkpoint=path, optimizer=optax.adam(0.01), **options)
    assert len(learned.history["loss"]) == 3
    np.testing.assert_array_equal(learned.history["loss"][:2], saved["learned"].history["loss"])


@pytest.mark.parametrize(
    "name", ["Annealer", "LearnedDynamics", "SmoothFISTAPH", "total variation"]
)
def test_the_later_solvers_of_format_2_go_on(name):
    saved = jp.load(SAVED / "format-2-dynamics.npz")
    run = saved["runs"][name]
    later = jp.solve(saved["problem"], run["solver"], x0=run["result"], max_steps=3, tol=0)
    np.testing.assert_allclose(later.x, run["later"], atol=2e-2)
    assert saved["untuned"].solved.all() and "SOLVED" in repr(saved["untuned"][0])


@pytest.mark.slow
def test_a_format_2_checkpoint_of_dynamics_goes_on(tmp_path):
    path = shutil.copy(SAVED / "format-2-checkpoint-annealer.npz", tmp_path)
    options = {"steps": 4, "restarts": 2, "validate_every": 2, "progress": False, "updates": 3}
    learned = jp.learn(
        jp.Annealer(), with_truth, checkpoint=path, optimizer=optax.adam(0.01), **options
    )
    earlier = jp.load(SAVED / "format-2-dynamics.npz")["learned"]
    assert len(learned.history["loss"]) == 3 and "2 updates" in repr(earlier)
    np.testing.assert_array_equal(learned.history["loss"][:2], earlier.history["loss"])
