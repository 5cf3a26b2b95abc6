"""One loss and one gradient from those of several starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def best_of(losses: ArrayLike, temperature: ArrayLike = 0.02) -> Array:
    """The loss of the best of several starts, which lie along the last axis.

    It is the soft minimum `-T log(mean(exp(-losses / T)))`. Only the best start matters to a
    user, and the mean loss, which a large `temperature` gives, rewards timid schedules that never
    solve anything. A start that has overflowed counts as the worst of the others.

    >>> import jaxphase as jp
    >>> round(float(jp.training.best_of([0.1, 0.9, float("nan")], temperature=1e-4)), 3)
    0.1
    """
    losses = jnp.asarray(losses)
    if losses.ndim == 0:
        raise ValueError("losses is one number; pass one for each start, along the last axis.")
    losses = losses.astype(jnp.result_type(float) if losses.dtype.kind in "biu" else losses.dtype)
    finite = jnp.isfinite(losses)
    worst = jnp.max(losses, -1, keepdims=True, where=finite, initial=-jnp.inf)
    losses = jnp.where(finite, losses, lax.stop_gradient(worst))
    temperature = jnp.asarray(temperature, losses.dtype)
    best = lax.stop_gradient(jnp.min(losses, -1, keepdims=True))
    spread = jnp.mean(jnp.expm1((best - losses) / temperature), -1)
    return best[..., 0] - temperature * jnp.log1p(spread)


def clipped_sum(gradients: Any, weights: ArrayLike, unclipped: float = 0.9) -> Any:
    """The weighted sum of the starts' gradients, of which the largest are first cut down.

    A run that passes near a zero of the spectrum, or between two basins, has a huge gradient that
    says nothing about the others. Clipping the sum, as optax does, would keep its direction.

    Args:
        gradients: any pytree, whose arrays begin with the axes of `weights`. One that is not
            finite is left out.
        weights: how much each start counts. For the gradient of `best_of(losses).mean()`, they are
            its derivatives with respect to `losses`.
        unclipped: the share of the starts whose gradients keep their length. The rest are cut to
            the longest of those.

    >>> import jaxphase as jp, numpy as np
    >>> jp.training.clipped_sum(np.array([1.0, 1.0, -1e9]), np.ones(3), unclipped=0.5).tolist()
    1.0
    """
    leaves, structure = jax.tree.flatten(gradients)
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in (*leaves, weights)) else np
    lead, count = np.shape(weights), np.size(weights)
    if not 0 <= unclipped <= 1:
        raise ValueError(f"unclipped is {unclipped}; it is a share, from 0 to 1.")
    if not leaves or any(np.shape(leaf)[: len(lead)] != lead for leaf in leaves):
        raise ValueError(
            f"the gradients have shapes {[np.shape(leaf) for leaf in leaves]}; each must begin "
            f"with {lead}, that of the weights."
        )
    rows = [xp.reshape(leaf, (count, -1)) for leaf in leaves]
    with np.errstate(over="ignore", invalid="ignore"), jax.numpy_dtype_promotion("standard"):
        sizes = xp.sqrt(sum((row * row.conj()).real.sum(1) for row in rows))
        usable = xp.isfinite(sizes)
        sizes = xp.where(usable, sizes, 0)
        cuts = xp.minimum(1, xp.quantile(sizes, unclipped) / xp.maximum(sizes, 1e-30))
        factors = (xp.ravel(xp.asarray(weights)) * cuts)[:, None]
        sums = [xp.where(usable[:, None], factors * row, 0).sum(0) for row in rows]
    return jax.tree.unflatten(
        structure,
        [
            total.reshape(leaf.shape[len(lead) :]).astype(leaf.dtype)
            for total, leaf in zip(sums, leaves, strict=True)
        ],
    )
