"""Priors that hold another library's network."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxphase as jp
from tests.networks import CALLS, Handmade, Net, priors

SAVED = Path(__file__).parents[1] / "saved"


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
    pairs = zip(
        *(jax.tree.leaves(version.prior) for version in (solver, learned.solver)), strict=True
    )
    assert all(not np.array_equal(*pair) for pair in pairs)
    probe = np.linspace(-1, 1, 5, dtype=np.float32)
    np.testing.assert_array_equal(
        jp.load(tmp_path / "state")["best"].prior.prox(probe), learned.solver.prior.prox(probe)
    )


@pytest.mark.slow
def test_networks_load_in_a_fresh_process_and_run_no_constructor(tmp_path):
    probe = np.linspace(-1, 1, 5, dtype=np.float32)
    pairs = {name: (prior, prior.prox(probe)) for name, prior in priors().items()}
    jp.save(path := tmp_path / "nets", {"probe": probe, "priors": pairs})
    program = (
        "import sys, numpy as np, jaxphase as jp, tests.networks\n"
        "files = [*map(jp.load, sys.argv[1:])]\n"
        "assert not tests.networks.CALLS\n"
        "for file in files:\n"
        "    assert len(file['priors']) == 10\n"
        "    for prior, y in file['priors'].values():\n"
        "        np.testing.assert_allclose(prior.prox(file['probe']), y, 1e-5, 1e-6)"
    )
    released = SAVED / "format-2-networks.npz"
    subprocess.run([sys.executable, "-c", program, path, released], check=True)


def test_a_class_that_only_its_own_code_can_build_needs_one_like_it():
    like = Net(Handmade(jnp.float32(0)))
    CALLS.clear()
    with pytest.raises(ValueError, match=r"Handmade.*like="):
        jp.load(SAVED / "format-2-handmade.npz")
    assert not CALLS
    assert jp.load(SAVED / "format-2-handmade.npz", like=like).net.gain == 2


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


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("equinox", "jax.nn:relu", "math:sqrt", "like="),
        ("equinox", "jax.nn:relu", "jax.numpy:load", "like="),
        ("equinox", "jax.nn:relu", "jax:clear_caches", "like="),
        ("equinox", "jax.nn:relu", "fractions:Fraction", "like="),
        ("equinox", "jax.nn:relu", "nowhere:f", "not defined"),
        ("equinox", "equinox.nn._mlp:MLP", "jax.nn:relu", "where a class belongs"),
        ("linen", "tests.networks:Layers", "tests.networks:Handmade", "like="),
        ("linen", "tests.networks:Layers", "tests.networks:Pair", "like="),
        ("linen", "tests.networks:Layers", "jaxphase.files._request:Request", "like="),
        ("linen", '"width"', '"apply"', "no field apply"),
        ("own nnx", '"activation"', '"train"', "like="),
    ],
)
def test_a_file_can_name_only_data(tmp_path, name, old, new, message):
    import fractions  # noqa: F401 - a name must be imported to be found at all

    jp.save(path := tmp_path / "net", jp.load(SAVED / "format-2-networks.npz")["priors"][name][0])
    entries = dict(np.load(path))
    assert old in str(entries["jaxphase"])
    with open(path, "wb") as file:
        np.savez(file, **entries | {"jaxphase": str(entries["jaxphase"]).replace(old, new)})
    with pytest.raises(ValueError, match=message):
        jp.load(path)


class Layer(jp.priors.Prior):
    layer: object

    def prox(self, x, step=1.0):
        return x + 0.1 * self.layer(x[None])[0]


def test_equinox_keeps_its_python_scalars():
    problems = sample(jax.random.key(0))[0][:2]
    dropout = eqx.nn.inference_mode(eqx.nn.Dropout(0.5))
    solver = jp.FISTAPH(Layer(eqx.nn.Sequential([dropout, eqx.nn.AvgPool1d(1, 1)])))
    plain = jp.FISTAPH(jp.priors.Custom(lambda x, _: 1.1 * x))

    def run(solver):
        return jp.solve(problems, solver, restarts=1, max_steps=2, tol=0).x

    np.testing.assert_allclose(run(solver), run(plain), atol=1e-5)
    weighted = Layer(eqx.nn.Sequential([dropout, eqx.nn.Conv1d(1, 1, 1, key=jax.random.key(0))]))
    flags = jax.tree.map(lambda _: True, weighted)
    assert jax.tree.structure(flags) == jax.tree.structure(weighted)


def test_running_statistics_are_not_trained():
    layer = nnx.BatchNorm(32, use_running_average=True, rngs=nnx.Rngs(0))
    options = {"steps": 2, "updates": 2, "restarts": 1, "progress": False}
    learned = jp.learn(
        jp.Fienup(Layer(layer)),
        sample(jax.random.key(0)),
        loss=lambda x, _, truth: jnp.sum(x**2),
        **options,
    ).solver.prior.layer
    assert (learned.scale[...] != 1).any()
    assert (learned.var[...] == 1).all() and not learned.mean[...].any()
