"""Sums of priors whose joint prox is exact."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._util.arrays import is_concrete, nonzero, power, root, times, wide_norm
from jaxphase._util.selection import largest
from jaxphase.priors._base import Prior, Projection, as_signal, weight
from jaxphase.priors._separable import L0, L1, Box, L0Penalty, MaxModulus, NonNegative, Support
from jaxphase.priors._total_variation import TotalVariation

_CONSTRAINTS = (Box, NonNegative, Support, MaxModulus)
_SEPARABLE = (L1, *_CONSTRAINTS, L0Penalty, L0)


class Sum(Prior):
    """A sum of entrywise priors, at most one of each kind.

    The convex terms act on each entry alone: shrink, then clip. The L0 terms then compare, for
    each entry, the cost of that value with the cost of zero, and keep the best savings.

    Or it is a total variation with constraints, which its dual iteration then projects onto.
    """

    needs_grid = False
    terms: tuple[Prior, ...]

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return self.prox_within(as_signal(x), step, None)

    def penalty(self, x: Array) -> Array:
        return sum((term.penalty(x) for term in self.terms), super().penalty(x))

    def prox_within(self, x: Array, step: ArrayLike, project: Projection | None) -> Array:
        terms = {type(term): term for term in self.terms}

        def constrained(y: Array) -> Array:
            for kind in _CONSTRAINTS:
                y = terms[kind].prox(y) if kind in terms else y
            return y if project is None else project(y)

        if TotalVariation in terms:
            return terms[TotalVariation].prox_within(x, step, constrained)
        y = constrained(terms[L1].prox(x, step) if L1 in terms else x)
        if L0 not in terms and L0Penalty not in terms:
            return y

        unit = jax.lax.stop_gradient(1 / nonzero(wide_norm(x)))
        saving = (power(times(x, unit)) - power(times(x - y, unit))) / 2
        price = {
            kind: weight(getattr(terms.get(kind), "lam", 0.0), x, step) * unit
            for kind in (L1, L0Penalty)
        }
        saving -= price[L1] * (jnp.abs(y) * unit) + price[L0Penalty] * unit
        keep = saving > 0
        if isinstance(limit := terms.get(L0), L0):
            keep &= largest(root(saving), limit.most)
        return jnp.where(keep, y, 0)


def combine(first: Prior, second: Prior) -> Prior:
    """`first + second`, or a ValueError if its prox has no closed form."""
    terms = tuple(
        term
        for prior in (first, second)
        for term in (prior.terms if isinstance(prior, Sum) else (prior,))
    )
    kinds = [type(term) for term in terms]
    names = " + ".join(kind.__name__ for kind in kinds)
    allowed = (TotalVariation, *_CONSTRAINTS) if TotalVariation in kinds else _SEPARABLE
    if any(kind not in allowed for kind in kinds):
        raise ValueError(
            f"{names} has no exact prox; only {', '.join(k.__name__ for k in allowed)} add up. "
            "Add those inside InBasis, or write the joint prox with Custom."
        )
    if len(set(kinds)) < len(kinds):
        raise ValueError(f"{names} repeats a prior; merge the two into one.")
    needs_zero = {L0, L0Penalty, Support, NonNegative, MaxModulus} & set(kinds)
    for box in (term for term in terms if isinstance(term, Box) and is_concrete(term)):
        above = box.lower is not None and np.max(box.lower) > 0 and needs_zero - {NonNegative}
        below = box.upper is not None and np.min(box.upper) < 0 and needs_zero
        if above or below:
            raise ValueError(f"{names} needs a Box that contains 0; widen its bounds.")
    return Sum(terms)
