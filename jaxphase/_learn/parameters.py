"""What is trained: schedules and weights, and the unit-free coordinates that they move in.

Weights are the library's `trainable` fields, and any array in a user's own class.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxphase._saving.kinds import lookup
from jaxphase._saving.schema import home_of
from jaxphase._util.arrays import as_count, is_key, times, wide_norm
from jaxphase._util.pytree import Node, map_schedules, nodes, schedules, static
from jaxphase.solvers._base import Method, Solver, require_solver

# Where, as fractions of the run, a schedule may bend. The last steps differ most from the rest.
_KNOTS = (0.0, 0.12, 0.3, 0.55, 0.78, 0.92, 1.0)
_SINGLE_STEP_WEIGHT = 0.25
_FLATTENING = 5.0
# A schedule may also oscillate, which shakes a run out of false minima.
_PERIODS, _WAVE_WEIGHT, _FEW_SCHEDULES = (2, 3, 4), 2.0, 3
# An offset of 1 moves a user's weight by the rms of its array, or by this if that is zero.
_UNIT_OF_ZEROS = 0.1
Visit = Callable[[str, Any], Any]


class Coordinates(Node):
    """What `coordinates` returns: the map from an array of offsets to a solver.

    The offsets are a table, with a row for each trained schedule. A row combines the columns of
    `basis`. If there are weights to train, the table is flattened and their offsets follow it.
    """

    start: Solver
    basis: Any
    names: tuple[str, ...] = static()
    per_step: bool = static()
    # Whether a row's last entry, in place of a column, scales the start's own rise and fall.
    flattens: bool = static(False)

    def _rows(self) -> list[str]:
        return [name for name in schedules(self.start) if name in self.names]

    def _sizes(self) -> dict[str, int]:
        trained = {name: w for name, w in weights(self.start).items() if name in self.names}
        return {name: w.size * (1 + jnp.iscomplexobj(w)) for name, w in trained.items()}

    @property
    def constants(self) -> int:
        """How many of the offsets, from the first, are those of schedules."""
        return len(self._rows()) * self.basis.shape[1]

    def origin(self) -> np.ndarray:
        """The offsets that give `start`."""
        table, more = (len(self._rows()), self.basis.shape[1]), sum(self._sizes().values())
        return np.zeros(self.constants + more if more else table, self.basis.dtype)

    def solver(self, offsets: Array) -> Solver:
        """The solver at `offsets`."""
        names, sizes, width = self._rows(), self._sizes(), self.basis.shape[1]
        table, *rest = jnp.split(offsets.ravel(), np.cumsum([len(names) * width, *sizes.values()]))
        rows = jnp.matmul(table.reshape(-1, width), self.basis.T, precision=lax.Precision.HIGHEST)
        changes, unit_free = dict(zip(sizes, rest, strict=False)), weights(self.start, users=False)

        def shifted(name: str, weight: ArrayLike) -> Any:
            if name not in changes:
                return weight
            weight, change = jnp.asarray(weight), changes[name]
            change = lax.complex(*jnp.split(change, 2)) if jnp.iscomplexobj(weight) else change
            if name not in unit_free:
                unit = wide_norm(weight) / math.sqrt(weight.size)
                change = times(change, jnp.where(unit > 0, unit, _UNIT_OF_ZEROS))
            return weight + change.reshape(weight.shape).astype(weight.dtype)

        def moved(name: str, values: ArrayLike, nonnegative: bool) -> Any:
            if name not in self.names:
                return values
            values, row = jnp.asarray(values, rows.dtype), rows[names.index(name)]
            if self.per_step:
                values = jnp.take(values.ravel(), jnp.arange(len(row)), mode="clip")
                if self.flattens:
                    share = jnp.exp(-_FLATTENING * table.reshape(-1, width)[names.index(name), -1])
                    values = values[-1] + (values - values[-1]) * jnp.minimum(share, 1)
            else:
                row = row[0]
            if nonnegative:
                return values * jnp.exp(jnp.clip(row, -20, 20))
            # Bounds are in the signal's units; every other signed schedule is a pure number.
            return values + row * (jnp.abs(values) if name.endswith(("lower", "upper")) else 1)

        solver = map_weights(shifted, map_schedules(moved, self.start))
        return solver.with_length(len(self.basis)) if self.per_step else solver

    def typed(self) -> Self:
        """The same, with schedules of one dtype, so that other starts compile nothing anew."""
        start = map_schedules(lambda _, it, __: np.asarray(it, self.basis.dtype), self.start)
        return self.replace(start=start)

    def direction(self, name: str, curve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The offsets that change one schedule by `curve` of the share of the run that is done."""
        offsets, values = self.origin(), curve(np.array(_KNOTS))
        row = offsets.reshape(-1)[self._rows().index(name) * self.basis.shape[1] :]
        if self.per_step:
            row[1 : 1 + len(_KNOTS)] = values
        else:
            row[0] = values.mean()
        return offsets


def coordinates(
    solver: Solver, steps: int, *, frozen: Iterable[str] | str = (), per_step: bool = True
) -> Coordinates:
    """Unit-free coordinates for a solver's schedules and weights, in which 0.01 is a good step.

    A schedule is moved by a constant, a piecewise-linear curve and single steps; and if the solver
    has few schedules, by oscillations too. That learns far faster than moving each step on its
    own. A non-negative one, such as lambda, moves by factors, so it keeps its sign and its units.

    Args:
        solver: the solver at the origin.
        steps: the length of a run, which the solvers that come out carry with them.
        frozen: what to leave alone, by name (`"lam"`) or path (`"solvers.0.beta"`).
        per_step: with False, one change is made to all the steps of a schedule.

    >>> import jaxphase as jp
    >>> space = jp.training.coordinates(jp.FISTAPH(jp.priors.L1(0.2)), steps=24)
    >>> space.solver(space.origin()).prior
    L1(lam=<24 values: 0.2 to 0.2>)
    """
    require_solver(solver, Method)
    start = solver.with_schedules(steps := as_count("steps", steps))
    names = trained_names(start, frozen if isinstance(frozen, str) else tuple(frozen))
    return spanned(start, names, steps, per_step, jnp.result_type(float))


def spanned(
    start: Solver,
    names: tuple[str, ...],
    steps: int,
    per_step: bool,
    dtype: DTypeLike,
    gradient: str = "smoothed",
) -> Coordinates:
    """The coordinates that suit this kind of gradient."""
    is_smoothed = gradient == "smoothed"
    if not per_step:
        return Coordinates(start, np.ones((1, 1), dtype), names, False, is_smoothed)
    time = np.linspace(0, 1, steps)
    columns = [np.ones(steps), *(np.interp(time, _KNOTS, unit) for unit in np.eye(len(_KNOTS)))]
    if gradient != "evolution":
        columns += list(_SINGLE_STEP_WEIGHT * np.eye(steps))
    # Oscillations are all the freedom that a plain solver has, but noise to a rich one.
    if is_smoothed and len(names) <= _FEW_SCHEDULES:
        turns = [2 * np.pi * np.arange(steps) / period for period in _PERIODS]
        columns += [_WAVE_WEIGHT * wave(turn) for turn in turns for wave in (np.cos, np.sin)]
    if is_smoothed:
        columns.append(np.zeros(steps))
    return Coordinates(start, np.stack(columns, 1).astype(dtype), names, True, is_smoothed)


def is_plain(solver: Solver) -> bool:
    """Whether it has so few schedules, and no weights, that a hand could tune it."""
    return len(schedules(solver.with_schedules(1))) <= _FEW_SCHEDULES and not weights(solver)


def trained_names(solver: Solver, frozen: Iterable[str] | str) -> tuple[str, ...]:
    """The dotted paths of the schedules and weights that are not `frozen`."""
    names = [*schedules(solver), *weights(solver)]
    records = statistics(solver)
    kept = [name for name in names if name not in records]
    for pattern in [frozen] if isinstance(frozen, str) else frozen:
        matches = [name for name in names if f".{pattern}." in f".{name}."]
        if not matches:
            raise ValueError(f"frozen names {pattern!r}, but the solver's schedules are {names}.")
        kept = [name for name in kept if name not in matches]
    if not kept:
        raise ValueError(
            f"{solver!r} has nothing to learn; give it a prior such as L1(0.2), or freeze less."
        )
    return tuple(kept)


def map_weights(visit: Visit, tree: Any, path: str = "", users: bool = True) -> Any:
    """Replace every weight, or all but `users`' own, by `visit(dotted_path, array)`, unchecked."""
    if type(tree) is tuple:
        return tuple(map_weights(visit, item, f"{path}{i}.", users) for i, item in enumerate(tree))
    if not isinstance(tree, Node):
        return tree
    copy, is_users = object.__new__(type(tree)), users and home_of(type(tree)) is None
    for field in dataclasses.fields(tree):
        value, field_path = getattr(tree, field.name), f"{path}{field.name}."
        if not (field.metadata.get("static") or field.metadata.get("schedule")):
            mapping = _map_leaves if is_users or field.metadata.get("trainable") else map_weights
            value = mapping(visit, value, field_path, users)
        vars(copy)[field.name] = value
    return copy


def _map_leaves(visit: Visit, tree: Any, path: str, users: bool) -> Any:
    def of_leaf(keys: Any, leaf: Any) -> Any:
        name = path + jax.tree_util.keystr(keys, simple=True, separator=".")
        if isinstance(leaf, Node):
            return map_weights(visit, leaf, name.rstrip(".") + ".", users)
        is_array = isinstance(leaf, np.ndarray | jax.Array) and not is_key(leaf)
        trainable = is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return visit(name.rstrip("."), leaf) if trainable else leaf

    return jax.tree.map_with_path(of_leaf, tree, is_leaf=lambda item: isinstance(item, Node))


def weights(tree: Any, users: bool = True) -> dict[str, Any]:
    """Every weight by dotted path."""
    found: dict[str, Any] = {}
    map_weights(found.setdefault, tree, users=users)
    return found


def statistics(tree: Any) -> set[str]:
    """The paths of the weights that their library marks as records, such as a running mean."""
    variable, parameter, state = map(
        lookup, ("flax.nnx:Variable", "flax.nnx:Param", "equinox.nn:State")
    )

    def is_record(item: object) -> bool:
        if variable is not None and isinstance(item, variable):
            return not isinstance(item, parameter)
        return state is not None and isinstance(item, state)

    found = weights(tree)
    # Flax's older interface keeps them in a collection of this name.
    names = {name for name in found if ".batch_stats." in name}
    fields = [getattr(node, f.name) for node in nodes(tree) for f in dataclasses.fields(node)]
    records = filter(is_record, jax.tree.leaves(fields, is_leaf=is_record))
    marked = {id(array) for array in jax.tree.leaves(list(records))}
    return names | {name for name, array in found.items() if id(array) in marked}
