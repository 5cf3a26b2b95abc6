"""Take a dense answer to the bottom of its basin."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxphase._model import Model
from jaxphase.priors import L0, Prior
from jaxphase.solvers import FISTAPH

STEPS_PER_ROUND = 20
_LEAST_GAIN = 0.004
# As `least_gain`: go on unless the objective doubles.
KEEP_GOING = -1.0


def finish(
    model: Model,
    x: Array,
    rounds: ArrayLike,
    prior: Prior | None = None,
    least_gain: float | None = None,
    doubts_first_round: bool = False,
) -> tuple[Array, Array]:
    """FISTAPH under the noise model; returns the box and the steps taken.

    It ends after a round that lowers the objective by less than the share `least_gain`. The first
    round is held to that only if `doubts_first_round`.
    """
    model = model.replace(soft=model.noise is not None)
    prior = L0(model.sparsity) if prior is None and model.sparsity else prior
    least = least_gain or (_LEAST_GAIN if prior is None else _LEAST_GAIN / 8)
    solver = FISTAPH(prior, adaptive_restart=True)

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, k, before, _ = carry
        state = lax.fori_loop(
            0, STEPS_PER_ROUND, lambda i, own: solver.step(model, own, k + jnp.int32(i)), state
        )
        k += STEPS_PER_ROUND
        after = solver.objective(model, state, k)
        return state, k, after, after < (1 - least) * before

    state = solver.init(model, model.lift(x), jax.random.key(0))
    first = jnp.full_like(model.scale, jnp.inf)
    if doubts_first_round:
        first = solver.objective(model, state, jnp.int32(0))
    state, k, _, _ = lax.while_loop(
        lambda carry: carry[3] & (carry[1] < jnp.asarray(rounds, jnp.int32) * STEPS_PER_ROUND),
        one_round,
        (state, jnp.int32(0), first, jnp.asarray(True)),
    )
    return model.truncate(jnp.where(k > 0, solver.estimate(model, state, k), x), in_loop=False), k
