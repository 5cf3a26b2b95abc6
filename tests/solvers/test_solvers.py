import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._problem.build import build_model
from jaxphase.priors import L0, L1
from tests import reference
from tests.cases import magnitudes, random_signal, recovered, sparse_problem, sparse_signals

pytestmark = pytest.mark.filterwarnings("ignore:the data look")
GEOMETRIES = [
    ((32,), True, False),
    ((27,), False, True),
    ((9, 12), True, True),
    ((5, 6, 7), False, False),
]


def make_case(grid, real, centered, **options):
    rng = np.random.default_rng(3)
    support = rng.random(grid) < 0.7
    support[len(support) // 3 : 2 * len(support) // 3] = False  # Its box wraps around the edge.
    c = magnitudes(random_signal(rng, grid, real) * support, len(grid)) * rng.uniform(
        0.97, 1.03, grid
    )
    measured = rng.random(grid) > 0.1
    layout = np.fft.fftshift if centered else np.asarray
    problem = jp.problem(
        amplitude=layout(np.where(measured, c, np.nan)),
        missing=layout(~measured),
        support=support,
        real=real,
        centered=centered,
        **options,
    )
    return (
        problem,
        support,
        random_signal(rng, grid, real),
        lambda x: reference.project(x, c, measured, real),
    )


@pytest.mark.parametrize(("grid", "real", "centered"), GEOMETRIES)
def test_fienup_and_fistaph_match_numpy(double, grid, real, centered):
    problem, support, x0, P = make_case(grid, real, centered)
    lam, momentum = [0.05, 0.2, 0.1], [0.2, 1.1, 0.5, 0.7]

    def soft(x, k):
        return reference.soft(x, lam[min(k, 2)]) * support

    def hard(x, k):
        return reference.hard(x * support, 5)

    for solver, expected in [
        (jp.Fienup(L0(5)), reference.fienup(x0, P, hard, 11)),
        (jp.FISTAPH(L1(lam), momentum), reference.fistaph(x0, P, soft, 11, momentum)),
    ]:
        np.testing.assert_allclose(jp.unroll(problem, solver, x0, 11).x, expected, atol=1e-9)


@pytest.mark.parametrize("variant", ["plain", "printed", "monotone", "adaptive_restart", "learned"])
def test_fistaph_variants_match_numpy(double, variant):
    x0, c = (
        np.random.default_rng(0).normal(size=128),
        magnitudes(sparse_signals(0, 8).astype(float)),
    )
    support = np.arange(128) < 64
    momentum = [1.2] if variant == "monotone" else None  # So that some steps are rejected.

    def objective(x):
        return np.sum((magnitudes(x) - c) ** 2) / 256 + 0.2 * abs(x).sum()

    def expected(**options):
        P, prox = lambda x: reference.project(x, c), lambda x, k: reference.soft(x, 0.2) * support
        return reference.fistaph(x0, P, prox, 45, momentum, **options)

    options = {
        "printed": {"printed": True},
        "monotone": {"objective": objective},
        "adaptive_restart": {"restart": support},
    }.get(variant, {})
    solver = jp.FISTAPH(L1(0.2), momentum, **({variant: True} if options else {}))
    solver = jp.LearnedFISTAPH(L1(0.2)) if variant == "learned" else solver
    x = jp.unroll(jp.problem(amplitude=c, support=64), solver, x0, 45).x
    np.testing.assert_allclose(x, expected(**options), atol=1e-7)
    assert not options or not np.allclose(x, expected(), atol=1e-5)


@pytest.mark.parametrize("prior", [L1(30.0), L0(8)])
def test_wirtinger_matches_numpy(double, prior):
    support, c = np.arange(128) < 64, magnitudes(sparse_signals(0, 8).astype(float))
    x0 = np.random.default_rng(0).normal(size=128) * support

    def prox(x, t):
        return (
            reference.soft(x * support, 30 * t)
            if isinstance(prior, L1)
            else reference.hard(x * support, 8)
        )

    run = jp.unroll(jp.problem(amplitude=c, support=64), jp.WirtingerFlow(prior), x0, 20)
    np.testing.assert_allclose(run.x, reference.wirtinger(x0, c, prox, 20), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_gespar_matches_numpy(double, seed):
    c, key = magnitudes(sparse_signals(seed, 5, n=32).astype(float)), jax.random.key(seed)
    x0 = np.random.default_rng(seed).normal(size=32)
    weights = 1.0 + np.asarray(jax.random.bernoulli(key, np.float32(0.5), (32,)))
    run = jp.unroll(jp.problem(amplitude=c, support=16, sparsity=5), jp.GESPAR(), x0, 500, key=key)
    np.testing.assert_allclose(run.x, reference.gespar(x0, c, weights, 16, 5), atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "update"),
    [
        (jp.HIO(0.8), reference.hio),
        (jp.RAAR(0.8), reference.raar),
        (jp.RRR(0.8), reference.rrr),
        (jp.DifferenceMap(0.8), reference.difference_map),
    ],
)
@pytest.mark.parametrize("real", [True, False])
def test_reflecting_solvers_match_numpy(double, solver, update, real):
    sparsity = None if isinstance(solver, jp.HIO) else 20
    problem, support, x, P = make_case((9, 12), real, False, nonnegative=real, sparsity=sparsity)

    def S(x):
        x = (np.maximum(x, 0) if real else x) * support
        return reference.hard(x, sparsity) if sparsity else x

    @jax.jit
    def run(x0):
        model = build_model(problem)
        state = solver.init(model, model.start(x0), None)
        state = jax.lax.fori_loop(0, 9, lambda k, state: solver.step(model, state, k), state)
        return state.x, model

    iterate, model = run(x)
    for _ in range(9):
        x = update(x, P, S, 0.8)
    for found, expected in zip(*map(jax.tree.leaves, (iterate, model.start(x))), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_reflecting_solvers_return_their_best_estimate():
    problem, _ = sparse_problem(sparsity=24)
    objective = np.asarray(
        jp.unroll(problem, jp.RRR(), np.cos(np.arange(128.0) ** 2), 200).objective
    )
    np.testing.assert_allclose(objective, np.minimum.accumulate(objective), rtol=1e-5)


def test_a_chain_equals_its_stages_in_turn(double):
    problem, _, x, _ = make_case((9, 12), True, False)
    stages, steps = [jp.HIO([0.5, 0.9]), jp.FISTAPH(L1([0.2, 0.1, 0.05]))], [6, 4]
    chained = jp.solve(problem, jp.Chain(stages, steps, repeat=2), x0=x)
    for stage, length in 2 * list(zip(stages, steps, strict=True)):
        x = jp.unroll(problem, stage, x, length).x
    np.testing.assert_allclose(chained.x, x, atol=1e-9)
    assert chained.iterations == 20


@pytest.mark.rate
@pytest.mark.parametrize(
    ("solver", "rates"),
    [
        (jp.Fienup(L1(0.2)), {8: 0.95, 12: 0.75}),
        (jp.FISTAPH(L1(0.2)), {12: 0.75, 16: 0.2}),
        (jp.GESPAR(), {8: 0.75}),
    ],
)
def test_the_papers_protocol_reaches_the_reference_rates(solver, rates):
    # Independent scripts measured these on 20 to 40 problems: each side is uncertain by about 0.1.
    for sparsity, rate in rates.items():
        problem, truth = sparse_problem(100 + sparsity, sparsity, 30)
        result = jp.solve(problem, solver, restarts=100, max_steps=400)
        assert recovered(result.x, truth).mean() == pytest.approx(rate, abs=min(0.2, 0.6 * rate))


def test_gespar_recovers_a_complex_image():
    x = np.zeros((12, 12), np.complex64)
    x[[0, 2, 3, 5], [0, 4, 1, 5]] = [1, 2j, -1 + 1j, 1.5]
    problem = jp.problem(amplitude=magnitudes(x, 2), support=6, sparsity=4, real=False)
    assert jp.metrics.relative_error(jp.solve(problem, jp.GESPAR(), max_steps=200).x, x) < 1e-3
