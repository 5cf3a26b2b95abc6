"""`LearnedDynamics`, the shipped solvers, and training them."""

import jax
import numpy as np
import optax
import pytest

import jaxphase as jp
from bench.scenes import crystal
from jaxphase._verdict.atoms import explains_by_atoms
from jaxphase.solvers._dynamics.spectral import turned
from tests.cases import magnitudes, recovered, sparse_problem, sparse_signals


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "real", "sparsity"), [((64,), True, 4), ((12, 12), False, 4), ((8, 8, 8), True, None)]
)
def test_untrained_it_finds_the_signal(grid, real, sparsity):
    box = tuple(n // 2 for n in grid)
    x = np.asarray(jp.signals.sparse(1, grid, 4, support=box))
    x = x if real else x * np.exp(1j * np.arange(x.size).reshape(grid))
    problem = jp.problem(amplitude=magnitudes(x, x.ndim), support=box, sparsity=sparsity, real=real)
    result = jp.solve(
        problem, jp.LearnedDynamics(density=0.1 if sparsity is None else 1), restarts=8
    )
    assert jp.metrics.correlation(result.x, x) > 0.98 and result.iterations < 8000


def test_shipped_solvers_are_listed_and_are_copies():
    with pytest.raises(ValueError, match=r"atoms.*molecules.*spread"):
        jp.solvers.pretrained("atom")
    mine = jp.solvers.pretrained("atoms")
    mine.weights["local"][:] = 0
    assert isinstance(mine, jp.LearnedDynamics)
    assert jp.solvers.pretrained("atoms").weights["local"].any()


@pytest.mark.slow
def test_shipped_atoms_lock_on_and_stay_there():
    x, intensity = crystal(np.random.default_rng(5), 64, 60)
    missing = np.arange(x.size).reshape(x.shape) == 0
    problem = jp.problem(intensity=intensity, missing=missing, nonnegative=True, sparsity=8 * 60)
    atoms = jp.solvers.pretrained("atoms")
    stopped = jp.solve(problem, atoms, restarts=1, max_steps=2000)
    going_on = jp.solve(problem, atoms.replace(lock=2.0), restarts=1, max_steps=2000)
    assert stopped.iterations < 200 and going_on.iterations == 2000
    for found in (stopped.x, going_on.x):
        aligned = np.asarray(jp.metrics.align(found, x, subpixel=True))
        assert np.corrcoef(aligned.ravel(), x.ravel())[0, 1] > 0.9


@pytest.mark.parametrize(("grid", "real"), [((63,), True), ((9, 15), False), ((5, 7, 9), True)])
def test_the_staggered_grid_lies_halfway_between_the_samples(grid, real):
    def wave(offset):
        turns = sum((at + offset) / n for at, n in zip(np.indices(grid), grid, strict=True))
        return (np.cos(2 * np.pi * turns) if real else np.exp(2j * np.pi * turns)).astype(
            "fF"[not real]
        )

    problem = jp.problem(amplitude=np.ones(grid, "f"), real=real)
    model = problem.model()
    half = jp.LearnedDynamics(staggered=True).precomputed(model).half_step
    moved = turned(model.lift(wave(0)).spectrum, half)
    np.testing.assert_allclose(model.transform.inverse(moved), wave(0.5), atol=1e-4)
    back = turned(moved, half, back=True)
    np.testing.assert_allclose(model.transform.inverse(back), wave(0), atol=1e-4)


def test_a_staggered_grid_needs_the_dft():
    operator = jp.operators.Matrix(np.eye(8, 4, dtype="f"))
    problem = jp.problem(amplitude=np.ones(8, "f"), operator=operator)
    with pytest.raises(ValueError, match="only with the Fourier operator"):
        jp.solve(problem, jp.LearnedDynamics(staggered=True))


def test_it_cools_onto_the_exact_signal():
    problem, x = sparse_problem(sparsity=6)
    cooled, warm = (
        jp.unroll(problem, jp.LearnedDynamics(cooling=cooling), x, 200).x for cooling in (0.5, 0.0)
    )
    errors = [jp.metrics.relative_error(answer, x) for answer in (cooled, warm)]
    assert errors[0] < 1e-3 and errors[1] > 10 * errors[0]


def test_runs_that_end_early_leave_their_steps_to_others():
    problem = sparse_problem(sparsity=40)[0].replace(sparsity=8)
    hasty = jp.LearnedDynamics(lock=-1.0, still=10.0)
    assert 5000 < jp.solve(problem, hasty, search=True, max_steps=6000).iterations <= 6000


@pytest.mark.slow
def test_a_long_signal_is_found_from_its_ends():
    x = jp.signals.sparse(0, 1024, 80, batch=4)
    problems = jp.problem(amplitude=magnitudes(x), support=512, sparsity=80, ndim=1)
    result = jp.solve(problems, max_steps=100_000)
    assert "lags" in result.recipe and recovered(result.x, x).sum() >= 3


def test_atoms_explain_a_crystal_and_a_fit_of_bright_pixels_does_not():
    x, intensity = crystal(np.random.default_rng(3), 48, 54)
    missing = np.arange(x.size).reshape(x.shape) == 0
    problem = jp.problem(intensity=intensity, missing=missing, nonnegative=True, sparsity=16 * 54)
    start = np.random.default_rng(0).random(x.shape)
    false = jp.unroll(problem, jp.FISTAPH(jp.priors.L0(16 * 54)), start, 300).x
    assert jp.diagnostics.residual(problem, false) < 0.1

    @jax.jit
    def is_believed(x):
        return explains_by_atoms(model := problem.model(), model.start(x).box)

    assert is_believed(x) and not is_believed(false)


@pytest.mark.slow
def test_each_problem_has_its_own_sparsity():
    counts = np.array([2, 8, 5])
    x = np.stack([sparse_signals(k, k) for k in counts])
    problems = jp.problem(amplitude=magnitudes(x), support=64, sparsity=counts, ndim=1)
    rough = jp.solve(problems, jp.Fienup(), restarts=1, max_steps=2)
    assert np.count_nonzero(rough.x, axis=1).tolist() == [2, 8, 5]
    assert recovered(jp.solve(problems).x, x).all()
    with pytest.raises(ValueError, match="sparsity"):
        jp.problem(amplitude=magnitudes(x), sparsity=[2, 3], ndim=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "spread", "level", "atoms"])
def test_more_steps_of_a_search_never_fit_worse(name):
    problem, _ = sparse_problem(sparsity=40)
    problem = problem.replace(sparsity=8)
    options = {"solver": jp.solvers.pretrained(name), "search": True} if name else {}
    residuals = [jp.solve(problem, max_steps=n, **options).residual for n in (1500, 6000, 24_000)]
    assert (np.diff(residuals) <= 1e-6).all() and residuals[0] < 1


def signs_of(n):
    """Magnitudes do not determine a dense 1-D signal, unless one knows that it is all signs."""

    @jax.jit
    def sample(key):
        x = jax.numpy.pad(jax.random.rademacher(key, (16, n // 2), "f"), ((0, 0), (0, n // 2)))
        return jp.problem(amplitude=jp.signals.measure(x, ndim=1), support=n // 2, ndim=1), x

    return sample


@pytest.mark.rate
def test_a_curriculum_and_evolution_teach_it_a_family():
    options = {"updates": 160, "generations": 1, "restarts": 4, "progress": False}
    learned = jp.learn(jp.LearnedDynamics(), [signs_of(48), signs_of(64)], **options)
    assert learned.history["success"][-1] > learned.history["success"][0] + 0.1
    assert learned.history["validated_at"][-1] == 161 and learned.solver.trained_steps is None
    problems, x = signs_of(64)(jax.random.key(1))
    result = jp.solve(problems, learned.solver, search=True)
    assert (jp.metrics.relative_error(result.x, x, ndim=1) < 0.05).sum() >= 13
    assert (result.status == jp.Status.AMBIGUOUS.value).all()


@pytest.mark.slow
def test_a_collapse_is_rolled_back(tmp_path):
    def sample(key):
        return sparse_problem(int(jax.random.key_data(key)[0]), 4, count=32)

    solver, path = jp.FISTAPH(jp.priors.L1(0.2), 0.5), tmp_path / "state"
    options = {"steps": 16, "restarts": 4, "frozen": "lam", "updates": 1, "progress": False}
    ruinous = optax.stateless(lambda gradient, _: gradient * 0 + 30)
    learned = jp.learn(solver, sample, optimizer=ruinous, checkpoint=path, **options)
    given, best_constants, after = learned.history["success"]
    assert after < given / 2 and given <= best_constants
    np.testing.assert_allclose(learned.solver.momentum, jp.load(path)["start"].momentum, 1e-6)
    assert not jp.load(path)["offsets"].any() and jp.load(path)["pace"] < 1


@pytest.mark.slow
def test_without_hints_runs_do_worse_and_a_checkpoint_knows_it(tmp_path):
    def sample(key):
        return sparse_problem(int(jax.random.key_data(key)[0]), 12, count=32)

    solver, path = jp.FISTAPH(jp.priors.L1(0.2), 0.5), tmp_path / "state"
    options = {"steps": 16, "restarts": 4, "frozen": "lam", "updates": 1, "progress": False}
    hinted = jp.learn(solver, sample, **options)
    unaided = jp.learn(solver, sample, hints=False, checkpoint=path, **options)
    assert unaided.history["loss"][0] > hinted.history["loss"][0] + 0.03
    with pytest.raises(ValueError, match="another hints"):
        jp.learn(solver, sample, checkpoint=path, **options)
