import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxphase as jp

SOLVER = jp.FISTAPH(jp.priors.L1(0.2))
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


@pytest.mark.heavy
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


@pytest.mark.parametrize("method", ["backprop", "evolution"])
def test_both_methods_improve_momentum_with_lambda_frozen(method):
    solver = jp.FISTAPH(jp.priors.L1(0.05), momentum=0.0)
    learned = jp.learn(solver, supervised, updates=50, frozen=["lam"], method=method, **QUICK)
    assert learned.solver.prior.lam == pytest.approx(0.05)
    assert learned.solver.momentum.mean() > 0.2
    assert learned.history["validation"][-1] < 0.97 * learned.history["validation"][0]
    assert learned.history["loss"].shape == (50,)


def test_a_ruinous_optimiser_returns_nothing_worse():
    solver = jp.FISTAPH(jp.priors.L1(0.05))
    learned = jp.learn(solver, sample, updates=3, frozen="lam", optimizer=optax.sgd(-1e5), **QUICK)
    assert learned.solver is solver
    assert learned.history["validation"][1] > learned.history["validation"][0]


def test_a_users_loss_trains_relaxation(capsys):
    def loss(x, problem, truth):
        return jp.metrics.relative_error(x, truth) + 0 * jnp.sum(problem.amplitude)

    options = QUICK | {"progress": True, "per_step": False, "method": "backprop"}
    learned = jp.learn(jp.RAAR(0.3), supervised, updates=30, loss=loss, temperature=0.2, **options)
    assert learned.solver.beta.shape == () and learned.solver.beta > 0.35
    assert "learn: done" in capsys.readouterr().err


def test_resuming_equals_an_unbroken_run(tmp_path):
    options = QUICK | {"updates": 12, "validate_every": 4, "checkpoint": tmp_path / "state"}
    calls = []

    def failing(key):
        calls.append(key)
        if len(calls) == 16 + 10:  # After the validation batches, in update 10.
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
