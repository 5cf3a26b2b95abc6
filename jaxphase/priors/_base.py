"""The interface of a prior, and a prior made from a user's function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxphase._util.pytree import Node, Schedule, nodes, schedule, static

Projection = Callable[[Array], Array]


class Prior(Node):
    """A function `g` of the signal. Subclass it, declare fields, and define `prox`.

    Both methods work in the user's units and layout, and see each schedule's current entry.
    """

    # Priors that treat all positions alike can be given the support's box instead of the grid.
    needs_grid: ClassVar[bool] = True
    # The priors inside such a prior never see the signal itself.
    acts_on_coefficients: ClassVar[bool] = False

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        """A minimiser over `y` of `norm(y - x)^2 / 2 + step * g(y)`."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, x, step).")

    def penalty(self, x: Array) -> Array:
        """`g(x)` where it is finite: constraints count as 0."""
        return jnp.zeros((), jnp.asarray(x).real.dtype)

    def allowed_move(self, x: Array, move: Array) -> Array:
        """The part of a small `move` from `x` that a hard constraint allows; by default all of it.

        The verdict counts only such constraints as knowledge. A penalty merely prefers some fits.
        It must be linear in `move`, and must not depend on the unit of `x`.
        """
        return move

    def prox_within(self, x: Array, step: ArrayLike, project: Projection | None) -> Array:
        """The prox with the problem's own constraints, if it has any, on top."""
        return self.prox(x, step) if project is None else project(self.prox(project(x), step))

    def __add__(self, other: "Prior") -> "Prior":
        from jaxphase.priors._sum import combine  # It builds on this module.

        return combine(self, other) if isinstance(other, Prior) else NotImplemented


def needs_whole_grid(tree: Node | None) -> bool:
    """Whether a prior in `tree` must see the whole grid rather than the support's box."""
    found = [node for node in nodes(tree) if isinstance(node, Prior)]
    inner = {
        id(n)
        for outer in found
        if outer.acts_on_coefficients
        for n in nodes(outer)
        if n is not outer
    }
    return any(prior.needs_grid and id(prior) not in inner for prior in found)


def hard_constraint(tree: Node | None) -> Prior | None:
    """The outermost prior in `tree` that holds an answer to fewer unknowns than its nonzeros."""
    priors = (node for node in nodes(tree) if isinstance(node, Prior))
    return next((p for p in priors if type(p).allowed_move is not Prior.allowed_move), None)


class Custom(Prior):
    """A prior from your own prox: `function(x, t)` is the prox of `t * g`, with `t = lam * step`.

    `value(x)` is `g(x)`; without it the objective leaves `g` out. Define both functions once, at
    module level: a new function object compiles anew.

    >>> import jaxphase as jp, jax.numpy as jnp
    >>> ridge = jp.priors.Custom(lambda x, t: x / (1 + t), lam=3.0)
    >>> ridge.prox(jnp.array([4.0])).tolist()
    [1.0]
    """

    function: Callable[[Array, Any], Array] = static()
    value: Callable[[Array], Array] | None = static(None)
    lam: Schedule = schedule(1.0, nonnegative=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(f"Custom needs a function(x, t), not {self.function!r}.")

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        x = as_signal(x)
        return self.function(x, weight(self.lam, x, step))

    def penalty(self, x: Array) -> Array:
        x = as_signal(x)
        return super().penalty(x) if self.value is None else weight(self.lam, x) * self.value(x)


def weight(lam: Schedule, x: Array, step: ArrayLike = 1.0) -> Array:
    """`lam * step` in the real dtype of `x`."""
    dtype = x.real.dtype
    if jnp.ndim(jnp.asarray(lam)):
        raise ValueError("a prior with a schedule has a prox only inside a solver; pass a scalar.")
    return jnp.asarray(lam, dtype) * jnp.asarray(step, dtype)


def as_signal(x: ArrayLike) -> Array:
    """`x` as a real or complex floating-point array."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)
