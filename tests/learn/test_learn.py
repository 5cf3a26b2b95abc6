import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxphase as jp
from jaxphase._learn.examples import Source
from jaxphase._learn.lessons import Lesson, Score
from jaxphase._learn.updates import next_generation
from jaxphase._problem.similarity import likeness

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))
SIZE_LOSSES = {s: lambda x, problem, truth, s=s: s * jnp.max(x) for s in (1, -1)}
QUICK = {"steps": 8, "restarts": 8, "progress": False}


@jax.jit
def supervised(key, scale=1.0):
    x = scale * jp.signals.sparse(key, 64, 8, batch=32, family="gaussian")
    return jp.problem(amplitude=jp.signals.measure(x, ndim=1), support=32, sparsity=8, ndim=1), x


def sample(key):
    return supervised(key)[0]


def success(solver, steps, scale):
    problems, truth = supervised(jax.random.key(999), scale)
    starts = np.random.default_rng(0).normal(size=(1, 64, 64)) * (np.arange(64) < 32)
    x = jp.unroll(problems, solver, starts, steps).x
    return np.mean(jp.metrics.relative_error(x, truth[:, None], ndim=1) < 0.2)


@pytest.mark.rate
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_training_raises_the_success_rate_in_any_units(scale):
    learned = jp.learn(
        jp.LearnedFISTAPH(jp.priors.L1(0.2)),
        lambda key: supervised(key, scale)[0],
        updates=250,
        **QUICK | {"steps": 16},
    )
    tuned = max(
        success(jp.FISTAPH(jp.priors.L1(lam * scale)), 16, scale) for lam in (0.03, 0.06, 0.12)
    )
    assert success(learned.solver, 16, scale) > 1.5 * tuned > 0
    assert learned.solver.prior.lam.shape == (16,) and learned.solver.prior.lam.min() > 0


@pytest.mark.rate
@pytest.mark.parametrize("method", ["backprop", "evolution"])
def test_both_methods_improve_momentum_with_lambda_frozen(method):
    solver = jp.FISTAPH(jp.priors.L1(0.05), momentum=0.0)
    learned = jp.learn(solver, supervised, updates=50, frozen=["lam"], method=method, **QUICK)
    assert learned.solver.prior.lam == pytest.approx(0.05)
    assert learned.solver.momentum.mean() > 0.2
    assert learned.history["validation"][-1] < 0.97 * learned.history["validation"][0]
    assert learned.history["loss"].shape == (50,)


@pytest.mark.slow
def test_a_ruinous_optimiser_returns_nothing_worse():
    solver = jp.FISTAPH(jp.priors.L1(0.05))
    ruined, unmoved = (
        jp.learn(solver, sample, updates=3, frozen="lam", optimizer=optax.sgd(rate), **QUICK)
        for rate in (-1e5, 0.0)
    )
    np.testing.assert_array_equal(ruined.solver.momentum, unmoved.solver.momentum)
    assert ruined.history["validation"][-1] > ruined.history["validation"][0]
    assert ruined.history["kept"].sum() == 1 and not ruined.history["kept"][-1]


@pytest.mark.rate
@pytest.mark.parametrize("examples", [supervised, sample], ids=["with truths", "without"])
def test_backpropagation_makes_the_smooth_solver_succeed(examples):
    learned = jp.learn(
        jp.SmoothFISTAPH(), examples, updates=100, **QUICK | {"steps": 16, "restarts": 4}
    )
    tuned = max(success(jp.FISTAPH(jp.priors.L1(lam)), 16, 1.0) for lam in (0.03, 0.06, 0.12))
    assert success(learned.solver, 16, 1e9) > 3 * tuned > 0 and learned.solver.trained_steps == 16
    assert learned.history["success"].max() > 3 * learned.history["success"][0]


@pytest.mark.slow
def test_an_optimiser_that_never_moves_returns_a_plain_schedule_and_keeps_what_is_frozen():
    options = QUICK | {"updates": 2, "optimizer": optax.sgd(0.0)}
    free = jp.learn(SOLVER, supervised, **options).solver
    np.testing.assert_allclose(np.diff(free.momentum, 2), 0, atol=1e-5)
    assert free.cooling == 0
    frozen = jp.learn(SOLVER, supervised, frozen="momentum", **options).solver
    momentum = frozen.with_schedules(8).momentum
    np.testing.assert_allclose(
        momentum, np.maximum(np.arange(8) - 1, 0) / np.arange(2, 10), atol=1e-6
    )
    for lam in (free.prior.lam, frozen.prior.lam):
        assert lam[-1] < lam[0]


def test_the_plain_gradient_is_clipped_too():
    def loss(x, problem, truth):
        wild = jax.lax.stop_gradient(jnp.sin(1e3 * x.sum()) > 0.95).astype(x.dtype)
        error = jnp.sum(x**2)
        return error + 1e6 * wild * (error - jax.lax.stop_gradient(error))

    options = QUICK | {"method": "backprop", "temperature": 1e3, "updates": 3}
    assert jp.learn(SOLVER, supervised, loss=loss, **options).history["gradient_norm"].max() < 1e3


@pytest.mark.parametrize("sign", [1, -1])
def test_a_users_loss_is_the_one_that_is_followed(sign):
    options = QUICK | {"updates": 20, "method": "backprop", "per_step": False, "temperature": 1e3}
    learned = jp.learn(
        jp.Fienup(jp.priors.Box(-1, 1)), supervised, loss=SIZE_LOSSES[sign], **options
    )
    assert sign * (1 - learned.solver.prior.upper) > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.polyak_sgd(0.02),
        optax.chain(optax.adam(0.02), optax.contrib.reduce_on_plateau()),
        optax.lookahead(optax.adam(0.02), 3, 0.5),
    ],
    ids=["lbfgs", "polyak", "plateau", "lookahead"],
)
def test_optimisers_with_needs_of_their_own_on_a_fixed_data_set(optimizer):
    solver, data = jp.FISTAPH(jp.priors.L1(0.05), momentum=0.0), supervised(jax.random.key(0))
    options = QUICK | {"frozen": "lam", "validate_every": 2, "per_step": False, "restarts": 4}
    learned = jp.learn(solver, data, updates=8, optimizer=optimizer, **options)
    assert learned.history["validation"][1:].min() < learned.history["validation"][0]


def test_validation_problems_are_never_trained_on():
    source = Source(supervised(jax.random.key(0)), None, jax.random.key(1))
    apart = {row.tobytes() for row in source.held_out[0].truth}
    trained = {row.tobytes() for i in range(9) for row in source.batch(jax.random.key(i)).truth}
    assert (len(apart), len(trained), len(apart & trained)) == (6, 26, 0)


def test_a_checkpoint_is_refused_under_other_settings(tmp_path):
    def run(examples=supervised, rate=0.01, sign=1, updates=1):
        options = QUICK | {"method": "backprop", "per_step": False, "temperature": 1e3}
        options |= {"optimizer": optax.adam(rate), "loss": SIZE_LOSSES[sign], "updates": updates}
        return jp.learn(
            jp.Fienup(jp.priors.Box(-1, 1)), examples, checkpoint=tmp_path / "state", **options
        )

    run()
    for change, message in [
        ({"rate": 0.02}, "another optimizer or learning rate;"),
        ({"sign": -1}, "another loss;"),
        ({"examples": lambda key: supervised(key, 1.1)}, "another data set"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**change)
    assert len(run(updates=2).history["loss"]) == 2


@pytest.mark.slow
def test_a_users_loss_trains_relaxation(capsys):
    def loss(x, problem, truth):
        return jp.metrics.relative_error(x, truth) + 0 * jnp.sum(problem.amplitude)

    options = QUICK | {"progress": True, "per_step": False, "method": "backprop"}
    learned = jp.learn(jp.RAAR(0.3), supervised, updates=30, loss=loss, temperature=0.2, **options)
    assert learned.solver.beta.shape == () and learned.solver.beta > 0.35
    assert "learn: done" in capsys.readouterr().err


@pytest.mark.heavy
def test_resuming_equals_an_unbroken_run(tmp_path):
    options = QUICK | {"updates": 12, "validate_every": 4, "checkpoint": tmp_path / "state"}
    calls = []

    def failing(key):
        calls.append(key)
        if len(calls) == 64 + 10:  # After the validation batches, in update 10.
            raise KeyboardInterrupt
        return sample(key)

    with pytest.raises(KeyboardInterrupt):
        jp.learn(SOLVER, failing, **options)
    assert len(jp.load(tmp_path / "state")["loss"]) == 8
    resumed = jp.learn(SOLVER, sample, **options)
    whole = jp.learn(SOLVER, sample, **options | {"checkpoint": None})
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    with pytest.raises(ValueError, match="another steps"):
        jp.learn(SOLVER, sample, **options | {"steps": 9})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": jp.Fienup()}, "nothing to learn"),
        ({"frozen": ["lambda"]}, "schedules are"),
        ({"sample": lambda key: np.ones(4)}, "must return jaxphase.problem"),
        ({"sample": lambda key: (sample(key), np.ones(4))}, "true signals of shape"),
        ({"method": "newton"}, "choose"),
        ({"loss": lambda x, problem, truth: x}, "must return a scalar"),
        ({"checkpoint": "no/such/folder/state"}, "does not exist"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        jp.learn(**{"solver": SOLVER, "sample": sample} | QUICK | options)


def test_the_figures_that_are_shown_are_those_of_the_solver_that_is_returned():
    history = {
        "loss": np.zeros(50),
        "validation": np.array([0.9, 0.5, 0.4]),
        "success": np.array([0.1, 0.3, 0.43]),
        "solved": np.array([0.2, 0.94, 0.93]),
        "kept": np.array([False, True, False]),
    }
    shown = repr(jp.Learned(SOLVER, history))
    assert "-> 0.5000" in shown and "-> 30.0%" in shown and "-> 94.0%" in shown


def solved_share(solver, steps):
    x = jp.signals.sparse(77, 64, 8, batch=3000, family="gaussian")
    problems = jp.problem(amplitude=jp.signals.measure(x, ndim=1), support=32, sparsity=8, ndim=1)
    result = jp.solve(problems, solver, restarts=32, max_steps=steps, tol=0)
    return np.mean(jp.metrics.recovered(result.x, x, ndim=1))


@pytest.mark.rate
def test_the_updates_beat_their_opening_which_beats_a_hand_and_a_longer_run_is_safe(capsys):
    solver = jp.learn(SOLVER, supervised, steps=24).solver
    assert "problems solved" in capsys.readouterr().err
    opening = jp.learn(SOLVER, supervised, steps=24, updates=1, optimizer=optax.sgd(0.0)).solver
    by_hand = jp.FISTAPH(jp.priors.L1(0.13 * 0.015 ** np.linspace(-0.5, 1, 24).clip(0)), 0.9)
    rates = [solved_share(it, 24) for it in (solver, opening, by_hand)]
    # Each is good to 0.008.
    assert rates[0] > max(rates[1:]) + 0.015, rates
    assert solved_share(solver, 100) >= rates[0]


@pytest.mark.slow
def test_a_users_measure_picks_the_solver():
    def is_small(x, problem, truth):
        return jnp.count_nonzero(x) <= 2

    data = supervised(jax.random.key(0))
    options = QUICK | {"updates": 0, "validation": data}
    usual, own = (jp.learn(SOLVER, data, measure=it, **options) for it in (None, is_small))
    assert own.history["solved"][own.history["kept"]] > 0.9
    assert np.min(own.solver.prior.lam) > 3 * np.min(usual.solver.prior.lam)
    with pytest.raises(ValueError, match="measure needs the true signals"):
        jp.learn(jp.RAAR(), data[0], measure=is_small, **QUICK)


@pytest.mark.slow
def test_beyond_its_length_a_trained_solver_is_calm_or_stops():
    problems, truth = supervised(jax.random.key(0))
    by_hand = jp.FISTAPH(jp.priors.L1(0.02), [0.5, 0.5, 3.0])
    wild, calm = (
        jp.solve(problems, it, x0=truth, max_steps=40) for it in (by_hand, by_hand.with_length(3))
    )
    errors = [jp.metrics.relative_error(result.x, truth, ndim=1) for result in (wild, calm)]
    assert np.median(errors[0]) > 0.5 and np.median(errors[1]) < 0.05
    ended = jp.solve(problems, jp.SmoothFISTAPH(trained_steps=3), max_steps=40)
    assert (ended.iterations <= 300).all()
    assert "trained for 3 steps" in ended.message and "max_steps" not in ended.message


def test_an_example_with_nan_is_left_out():
    def flawed(key):
        problems, truth = supervised(key)
        return problems, truth.at[3].set(jnp.nan)

    with pytest.warns(UserWarning, match="has NaN.* in problem 3; it is left out") as said:
        learned = jp.learn(SOLVER, flawed, updates=2, **QUICK)
    assert any("for update 2," in str(warning.message) for warning in said)
    assert np.isfinite(learned.history["loss"]).all()


def test_a_blank_wave_is_no_success():
    wave = np.exp(0.3j * (np.arange(64) % 5 == 0)).astype("F")[None]
    masks = jp.operators.Masks(np.ones((2, 64)))
    problem = jp.problem(amplitude=abs(masks(wave[0])), operator=masks, real=False)
    assert jp.metrics.relative_error(wave**0, wave, ndim=1, operator=masks) < 0.15
    assert likeness(np, wave**0, wave, problem) < 0.5 < 0.99 < likeness(np, wave, wave, problem)


class Parabola(Lesson):
    """Gradient descent on `curvature * x ** 2 / 2`, whose best step is `1 / curvature`."""

    curvature: jax.Array
    batch = property(lambda self: self.curvature.shape)
    samples = 1

    def start(self, solver, key):
        return self.curvature, jax.random.normal(key)

    def score(self, solver, fixed, state, k):
        return Score(state**2, 1 - state**2, state**2)


class Descending(jp.Solver):
    rate: float = jp.solvers.schedule(0.05, nonnegative=True)

    def step(self, curvature, x, k):
        return x - jp.solvers.at_step(self.rate, k, x) * curvature * x


def test_anything_that_can_start_step_and_score_is_trained():
    learned = jp.learn(
        Descending(),
        lambda key: Parabola(np.full(32, 4, np.float32)),
        optimizer=optax.adam(0.05),
        **QUICK | {"steps": 1, "per_step": False, "updates": 100, "temperature": 1e3},
    )
    assert (
        learned.solver.rate == pytest.approx(0.25, rel=0.1) and learned.history["solved"][-1] == 1
    )


def test_evolution_finds_what_no_gradient_shows():
    def steps_from_the_target(offsets):
        return np.floor(20 * np.linalg.norm(offsets[:2] - [0.3, -0.2]))

    offsets, covariance, rng = np.zeros(3), None, np.random.default_rng(0)
    for _ in range(40):
        offsets, covariance = next_generation(offsets, covariance, 2, steps_from_the_target, rng)
    np.testing.assert_allclose(offsets, [0.3, -0.2, 0], atol=0.06)


@pytest.mark.rate
def test_generations_alone_improve_a_mistuned_annealer():
    mistuned = jp.Annealer(heating=0.3 * jp.Annealer().heating)
    learned = jp.learn(mistuned, supervised, steps=8, updates=0, generations=20, progress=False)
    assert success(learned.solver, 32, 1.0) > 1.05 * success(mistuned, 32, 1.0) > 0
