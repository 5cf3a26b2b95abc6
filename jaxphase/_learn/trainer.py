"""One training run's fixed parts: what is differentiated, and how it is validated."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxphase._core.pytree import map_schedules
from jaxphase._learn import objective as losses
from jaxphase._learn import smoothed, updates
from jaxphase._learn.batches import evaluate
from jaxphase._learn.examples import Example
from jaxphase._learn.objective import Objective
from jaxphase.solvers import Solver

# With fewer successes than this in a validation, their number is luck, and the loss decides.
_FEWEST_SUCCESSES = 8


class Trainer:
    """`gradient` is "smoothed", "backprop" or "evolution"; `runs` the restarts in an update."""

    def __init__(
        self,
        objective: Objective,
        optimizer: optax.GradientTransformation,
        gradient: str,
        runs: int,
        mesh: Mesh | None,
    ) -> None:
        self._objective, self._gradient, self._runs, self._mesh = objective, gradient, runs, mesh
        self._apply = jax.jit(functools.partial(_apply, optimizer))

    def _starting_at(self, solver: Solver) -> Objective:
        coordinates = self._objective.coordinates
        typed = map_schedules(lambda _, a, __: np.asarray(a, coordinates.basis.dtype), solver)
        return self._objective.replace(coordinates=coordinates.replace(start=typed))

    def validate(self, start: Solver, offsets: Any, batches: list[Example]) -> tuple[float, float]:
        """The loss, and the share of restarts that succeed (NaN with no true signals)."""
        objective = self._starting_at(start)
        parts = [evaluate(losses.validated, objective, offsets, own, self._mesh) for own in batches]
        values, shares = (np.concatenate(part) for part in zip(*parts, strict=True))
        known = shares[np.isfinite(shares)]
        loss = float(np.nan_to_num(values.mean(), nan=np.inf, posinf=np.inf))
        return loss, float(known.mean()) if known.size else np.nan

    def is_better(self, state: dict[str, Any], loss: float, success: float, problems: int) -> bool:
        """Whether a validation beats all earlier ones: by success, unless the user has a loss."""
        earlier = list(zip(state["success"], state["validation"], strict=True))
        if self._objective.loss is not None or np.isnan([own for own, _ in earlier]).any():
            return loss < min(state["validation"])
        enough = _FEWEST_SUCCESSES / (problems * self._objective.restarts)

        def rank(success: float, loss: float) -> tuple[bool, float, float]:
            return success >= earlier[0][0], success * (success >= enough), -loss

        return rank(success, loss) > max(rank(*pair) for pair in earlier)

    def has_collapsed(self, state: dict[str, Any], success: float, problems: int) -> bool:
        """Whether training has strayed into chaos, from which no gradient leads back."""
        most = max(state["success"])
        return (
            success < most / 2
            and most * problems * self._objective.restarts > 10 * _FEWEST_SUCCESSES
        )

    def update(self, state: dict[str, Any], batch: Example, progress: float) -> None:
        """Move `state` on by one batch."""
        objective = self._starting_at(state["start"]).replace(restarts=self._runs)
        offsets, now = np.asarray(state["offsets"]), None
        if self._gradient == "smoothed":
            now = smoothed.conditions(progress, state["help"], offsets.dtype)
            runs = evaluate(smoothed.backpropagated, objective, (offsets, now), batch, self._mesh)
            labelled = batch.truth.reshape(len(batch.key), -1).any(1)
            labelled |= not labelled.any()
            values, successes, gradients = (
                own[labelled].reshape(-1, *own.shape[2:]) for own in runs
            )
            values, gradient = np.nan_to_num(values, nan=1), smoothed.clipped_mean(gradients)
            state["help"] = smoothed.adjusted(state["help"], successes.mean())
        else:
            method = losses.evolved if self._gradient == "evolution" else losses.backpropagated
            values, gradients = evaluate(method, objective, offsets, batch, self._mesh)
            gradient = np.where(np.isfinite(gradients), gradients, 0).mean(0)
        moved, state["optimizer"] = self._apply(
            offsets, state["optimizer"], values.mean(), gradient, (objective, now, batch)
        )
        pace, moved = state.get("pace", 1.0), np.asarray(moved)
        state["offsets"] = moved if pace == 1 else offsets + pace * (moved - offsets)
        state["loss"].append(float(values.mean()))
        state["gradient_norm"].append(float(np.linalg.norm(gradient)))


def _apply(
    optimizer: optax.GradientTransformation,
    offsets: Array,
    leaves: list[Array],
    value: Array,
    gradient: Array,
    context: tuple[Objective, Array | None, Example],
) -> tuple[Array, list[Array]]:
    objective, now, batch = context

    def loss(offsets: Array) -> Array:
        if now is not None:
            return smoothed.mean_loss(objective, offsets, now, batch)
        return jnp.mean(jax.vmap(objective.value, (None, 0))(offsets, batch))

    return updates.updated(optimizer, offsets, leaves, value, gradient, loss)
