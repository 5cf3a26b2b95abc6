"""Priors that hold other libraries' networks. Saved files name these classes: they stay here."""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import linen, nnx, struct

import jaxphase as jp
from jaxphase.solvers import static

# Every call of this module's constructors, which loading must not make.
CALLS = []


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


class Convolutions(eqx.Module):
    layers: eqx.nn.Sequential
    norm: eqx.nn.LayerNorm
    gain: float = eqx.field(static=True)

    def __init__(self, key):
        CALLS.append("equinox")
        layers = eqx.nn.Conv1d(1, 3, 3, padding=1, key=key), eqx.nn.Lambda(jax.nn.gelu)
        self.layers, self.norm, self.gain = eqx.nn.Sequential(layers), eqx.nn.LayerNorm(3), 0.5

    def __call__(self, x):
        return self.gain * self.norm(self.layers(x[None])[:, 0])[:1]


class Normed(nnx.Module):
    def __init__(self, rngs):
        CALLS.append("nnx")
        self.convolution, self.norm = nnx.Conv(1, 3, (3,), rngs=rngs), nnx.LayerNorm(3, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, deterministic=True, rngs=rngs)
        self.gain, self.activation = nnx.Param(jnp.ones(())), nnx.gelu

    def __call__(self, x):
        hidden = self.dropout(self.norm(self.convolution(x[:, None])))
        return self.gain[...] * self.activation(hidden)[0, :1]


class Side(enum.Enum):
    LEFT = -1


class Pair(NamedTuple):
    gain: object
    side: Side


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaling:
    power: int = dataclasses.field(metadata={"static": True})
    pair: Pair

    def __post_init__(self):
        CALLS.append("dataclass")

    def __call__(self, x):
        return self.pair.side.value * self.pair.gain * x**self.power


@struct.dataclass
class Shift:
    size: object
    dtype: object = struct.field(pytree_node=False)

    def __call__(self, x):
        return (x + self.size).astype(self.dtype)


@jax.tree_util.register_pytree_node_class
class Handmade:
    def __init__(self, gain):
        CALLS.append("handmade")
        self.gain = gain

    def tree_flatten(self):
        return (self.gain,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)

    def __call__(self, x):
        return self.gain * x


def priors():
    key, rngs = jax.random.key(0), nnx.Rngs(0)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        stacked = linen.Sequential([linen.Dense(4), linen.relu, linen.Dense(1)])
        return {
            "equinox": Net(eqx.nn.MLP(1, 1, 8, 1, key=key)),
            "nnx": Net(
                nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
            ),
            "linen": LinenNet(Layers(8).init(key, jnp.ones(1)), Layers(8)),
            "own equinox": Net(Convolutions(key)),
            "own nnx": Net(Normed(rngs)),
            "frozen linen": LinenNet(linen.FrozenDict(Layers(3).init(key, jnp.ones(1))), Layers(3)),
            "stacked linen": LinenNet(stacked.init(key, jnp.ones(1)), stacked),
            "dataclass": Net(Scaling(3, Pair(jnp.float32(0.7), Side.LEFT))),
            "struct": Net(Shift(jnp.float32(0.2), jnp.float32)),
            "partial": Net(jax.tree_util.Partial(jnp.multiply, jnp.float32(3))),
        }
