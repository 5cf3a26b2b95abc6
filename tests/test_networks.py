"""Priors that hold another library's network."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import jaxphase as jp
from jaxphase.solvers import static


class Net(jp.priors.Prior):
    net: object

    def prox(self, x, step=1.0):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return x + 0.1 * jax.vmap(self.apply)(4 * x[:, None])[:, 0]

    def apply(self, entry):
        return self.net(entry)


class Layers(linen.Module):
    width: int

    @linen.compact
    def __call__(self, x):
        return linen.Dense(1)(linen.tanh(linen.Dense(self.width)(x)))


class LinenNet(Net):
    module: linen.Module = static()

    def apply(self, entry):
        return self.module.apply(self.net, entry)


def priors():
    key, rngs = jax.random.key(0), nnx.Rngs(0)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return {
            "equinox": Net(eqx.nn.MLP(1, 1, 8, 1, key=key)),
            "nnx": Net(
                nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
            ),
            "linen": LinenNet(Layers(8).init(key, jnp.ones(1)), Layers(8)),
        }


@jax.jit
def sample(key):
    x = jp.signals.sparse(key, 32, 5, batch=32) / 3
    return jp.problem(amplitude=jp.signals.measure(x, ndim=1), support=16, sparsity=5, ndim=1), x


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["equinox", "nnx", "linen"])
def test_weights_are_trained_and_checkpointed(tmp_path, name):
    solver = jp.FISTAPH(priors()[name])
    options = {
        "steps": 12,
        "restarts": 4,
        "frozen": "momentum",
        "progress": False,
        "checkpoint": tmp_path / "state",
    }
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        learned = jp.learn(solver, sample, updates=100, **options)
    # The best L1 prior succeeds in 13% of these runs.
    assert learned.history["success"].max() > max(0.115, learned.history["success"][0])
    pairs = zip(*(jax.tree.leaves(own.prior) for own in (solver, learned.solver)), strict=True)
    assert all(not np.array_equal(*pair) for pair in pairs)
    probe = np.linspace(-1, 1, 5, dtype=np.float32)
    np.testing.assert_array_equal(
        jp.load(tmp_path / "state")["best"].prior.prox(probe), learned.solver.prior.prox(probe)
    )


def test_networks_load_in_a_fresh_process(tmp_path):
    probe = np.linspace(-1, 1, 5, dtype=np.float32)
    jp.save(path := tmp_path / "nets", [(own, probe, own.prox(probe)) for own in priors().values()])
    program = (
        "import sys, numpy as np, jaxphase as jp, tests.test_networks\n"
        "for prior, x, y in jp.load(sys.argv[1]): "
        "np.testing.assert_allclose(prior.prox(x), y, 1e-5)"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)


def test_a_network_with_a_lambda_loads_into_one_like_it(tmp_path):
    one, other = (
        Net(eqx.nn.MLP(1, 1, 4, 1, lambda x: x**3, key=jax.random.key(i))) for i in (0, 1)
    )
    jp.save(path := tmp_path / "net", jp.Fienup(one))
    with pytest.raises(ValueError, match="like="):
        jp.load(path)
    np.testing.assert_array_equal(
        jp.load(path, like=jp.Fienup(other)).prior.prox(jnp.ones(2)), one.prox(jnp.ones(2))
    )


def test_a_file_cannot_name_any_function(tmp_path):
    jp.save(path := tmp_path / "net", priors()["equinox"])
    entries = dict(np.load(path))
    assert "jax.nn:relu" in str(entries["jaxphase"])
    with open(path, "wb") as file:
        np.savez(
            file,
            **entries | {"jaxphase": str(entries["jaxphase"]).replace("jax.nn:relu", "math:sqrt")},
        )
    with pytest.raises(ValueError, match="not defined"):
        jp.load(path)
