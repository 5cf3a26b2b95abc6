"""How the offsets move: a step of any optax optimiser, or a generation of an evolution strategy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxphase._learn.settings import Settings
from jaxphase._util.arrays import nonzero, wide_norm
from jaxphase.operators._base import lenient

_PROBING_UPDATES, _PROBING_WORK = 2000, 2**22
_DYNAMICS_RATE, _WARMING_UPDATES = 0.005, 40
_POPULATION, _PARENTS = 16, 4
# Good dynamics are at the edge of chaos: trials that lie much further out all fail.
_FIRST_SPREAD, _ADAPTATION = 0.02, 0.1


def default_optimizer(settings: Settings) -> optax.GradientTransformation:
    """Adam with a cosine decay. Of a smoothed gradient, only the direction counts."""
    updates = max(settings.updates, 1)
    if settings.gradient != "smoothed":
        return optax.adam(optax.cosine_decay_schedule(0.012, updates, 0.05))
    direction = optax.stateless(lambda gradient, _: gradient / nonzero(wide_norm(gradient)))
    if not settings.whole_steps:
        hinted = settings.hinted_updates
        phases = (0.008, hinted), (0.004 if hinted else 0.012, updates - hinted)
        decays = [optax.cosine_decay_schedule(rate, max(n, 1), 0.03) for rate, n in phases]
        return optax.chain(direction, optax.adam(optax.join_schedules(decays, [hinted])))
    decay = optax.cosine_decay_schedule(_DYNAMICS_RATE, updates, 0.03)

    def rate(count: Any) -> Array:
        # Adam's first steps move every weight at full speed, which ruins a trained solver.
        return decay(count) * jnp.minimum(1, (count + 1) / _WARMING_UPDATES)

    return optax.chain(direction, optax.adam(rate, b2=0.99))


def updated(
    optimizer: optax.GradientTransformation,
    offsets: Array,
    leaves: list[Array],
    value: Array,
    gradient: Array,
    loss: Callable[[Array], Array],
) -> tuple[Array, list[Array]]:
    """The new offsets, and the leaves of the optimiser's new state."""
    with lenient():  # optax mixes its integer counts with floats.
        first, is_paired = _first(optimizer, offsets)
        state = jax.tree.unflatten(jax.tree.structure(first), leaves)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        update = optax.with_extra_args_support(optimizer).update
        if is_paired:
            pair = optax.LookaheadParams(offsets, state[1])
            change, inner = update(gradient, state[0], pair, **extras)
            change, state = change.fast, (inner, pair.slow + change.slow)
        else:
            change, state = update(gradient, state, offsets, **extras)
        moved = offsets + change.astype(offsets.dtype)
    return jnp.where(jnp.isfinite(moved).all(), moved, offsets), jax.tree.leaves(state)


def _first(optimizer: optax.GradientTransformation, offsets: Array) -> tuple[Any, bool]:
    """The optimiser's first state. A lookahead's holds its slow weights too, and says so."""
    if not getattr(optimizer.init, "__qualname__", "").startswith("lookahead."):
        return optimizer.init(offsets), False
    return (optimizer.init(optax.LookaheadParams.init_synced(offsets)), offsets), True


def first_state(optimizer: optax.GradientTransformation, offsets: np.ndarray) -> tuple[list, str]:
    """The leaves of the optimiser's first state, and a description of its structure."""
    with lenient():
        leaves, structure = jax.tree.flatten(_first(optimizer, jnp.asarray(offsets))[0])
    return leaves, str(structure)


def fingerprint(optimizer: optax.GradientTransformation, origin: np.ndarray) -> list[float]:
    """How far the optimiser moves on made-up gradients: its settings are otherwise hidden."""
    pattern = np.cos(np.arange(origin.size) ** 2.0).reshape(origin.shape).astype(origin.dtype)

    def step(leaves: Any, k: Array) -> tuple[Any, Array]:
        start = jnp.asarray(pattern) * (1.5 + jnp.sin(k))
        loss = optax.tree.norm
        moved, new = updated(optimizer, start, leaves, loss(start), start / loss(start), loss)
        new = [jnp.asarray(a).astype(jnp.result_type(b)) for a, b in zip(new, leaves, strict=True)]
        return new, jnp.sum(jnp.abs(moved - start))

    count = max(4, min(_PROBING_UPDATES, _PROBING_WORK // origin.size))
    moves = lax.scan(
        step, first_state(optimizer, origin)[0], jnp.arange(count, dtype=origin.dtype)
    )[1]
    return [float(part.sum()) for part in np.array_split(np.asarray(moves), 4)]


def next_generation(
    offsets: np.ndarray,
    covariance: np.ndarray | None,
    constants: int,
    loss: Callable[[np.ndarray], float],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The new offsets, of which the first `constants` move, and the covariance of their trials.

    It is an evolution strategy that adapts its covariance to the best trials (Hansen, 2016). It
    adjusts a solver's few constants on whole runs, whose chance of escape no gradient can see.
    """
    covariance = _FIRST_SPREAD**2 * np.eye(constants) if covariance is None else covariance
    half = rng.multivariate_normal(np.zeros(constants), covariance, _POPULATION // 2)
    trials = np.concatenate([half, -half])

    def moved(change: np.ndarray) -> np.ndarray:
        whole = np.pad(change, (0, offsets.size - constants)).reshape(offsets.shape)
        return (offsets + whole).astype(offsets.dtype)

    parents = trials[np.argsort([loss(moved(trial)) for trial in trials])[:_PARENTS]]
    shares = np.log(_PARENTS + 0.5) - np.log(np.arange(1, _PARENTS + 1))
    shares /= shares.sum()
    seen = (parents.T * shares) @ parents
    return moved(shares @ parents), covariance + _ADAPTATION * (seen - covariance)
