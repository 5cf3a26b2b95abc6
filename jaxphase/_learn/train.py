"""The training loop."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxphase._core.archive import load, save
from jaxphase._core.arrays import as_count, as_key
from jaxphase._core.atomic import PathLike
from jaxphase._core.progress import Progress
from jaxphase._core.pytree import Node, schedules
from jaxphase._engine import parallel
from jaxphase._learn import objective as losses
from jaxphase._learn.batches import draw, evaluate
from jaxphase._learn.objective import Example, Loss, Objective
from jaxphase._learn.openings import bolder_solvers, rescaled_solvers
from jaxphase._learn.parameters import Coordinates, make_basis, trained_names
from jaxphase.solvers import Solver
from jaxphase.solvers._base import require_solver

_GRADIENTS = {"backprop": losses.backpropagated, "evolution": losses.evolved}
_VALIDATION_PROBLEMS = 512
_VALIDATION_BATCHES = 32


class Learned(Node):
    """What `learn` returns.

    Attributes:
        solver: the solver that did best on the validation problems, the initial one included.
        history: arrays `loss` and `gradient_norm`, one entry an update, and `validation`, the
            validation loss after `validated_at` updates. Its first entry is the initial solver's.
    """

    solver: Solver
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        losses = self.history["validation"]
        return (
            f"Learned(validation loss {losses[0]:.4f} -> {np.min(losses):.4f} in "
            f"{len(self.history['loss'])} updates, solver={self.solver!r})"
        )


def learn(
    solver: Solver,
    sample: Callable[[Array], Any],
    *,
    steps: int,
    key: Any = None,
    updates: int = 600,
    restarts: int = 32,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss | None = None,
    temperature: float = 0.02,
    frozen: Iterable[str] | str = (),
    per_step: bool = True,
    method: Literal["evolution", "backprop"] = "evolution",
    validate_every: int = 25,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
) -> Learned:
    """Train a solver's schedules for runs of `steps` steps on your family of problems.

    Args:
        solver: where to start. Lambda is first rescaled to suit the data's units, and a momentum
            left at its default is compared with bolder ones.
        sample: `sample(key)` returns a batch of problems, or that and the true signals. Without
            them the error of a run is its residual; with them, its aligned relative error.
        steps: the length of a run.
        key: a random key or a seed; None is a fixed key.
        updates: how many batches to train on.
        restarts: random starts for each problem.
        optimizer: any optax optimiser. It sees unit-free offsets, for which 0.01 is a good step.
            The default is Adam with a cosine decay.
        loss: `loss(x, problem, truth)`, the error of one truncated estimate of one problem.
        temperature: of the soft minimum over restarts, in the error's units. Large is the mean.
        frozen: schedules to leave alone, by name (`"lam"`) or path (`"solvers.0.beta"`).
        per_step: learn one value a step; otherwise one change for all steps.
        method: `"backprop"` differentiates through the steps. `"evolution"` perturbs the
            schedules instead, which suits long or chaotic runs and hard thresholds.
        validate_every: updates between validations, and between checkpoints.
        checkpoint: a file to keep the training state in. If it exists, training resumes from it.
        progress: report on standard error.
        mesh: shard each batch over these devices.
    """
    require_solver(solver)
    parallel.require_mesh(mesh)
    if not callable(sample):
        raise TypeError("sample must be a function from a key to a batch of problems.")
    if method not in _GRADIENTS:
        raise ValueError(f"method is {method!r}; choose 'backprop' or 'evolution'.")
    if not 0 < temperature < np.inf:
        raise ValueError(f"temperature is {temperature}; it must be positive and finite.")
    steps, restarts = as_count("steps", steps), as_count("restarts", restarts)
    updates, every = as_count("updates", updates, 0), as_count("validate_every", validate_every)
    train_key, validation_key = jax.random.split(as_key(key))
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.012, max(updates, 1), 0.05))

    start = solver.with_schedules(steps)
    names = trained_names(start, frozen)
    held_out = _validation_set(sample, validation_key)
    basis = make_basis(steps, per_step, method == "backprop", held_out[0].problem.amplitude.dtype)
    coordinates = Coordinates(start, basis, names, per_step)
    objective = Objective(coordinates, float(temperature), steps, restarts, loss)

    def starting_at(solver: Solver) -> Objective:
        typed = jax.tree.map(lambda a: np.asarray(a, basis.dtype) if _is_real(a) else a, solver)
        return objective.replace(coordinates=coordinates.replace(start=typed))

    def validate(objective: Objective, offsets: Any, batches: list[Example] = held_out) -> float:
        values = [evaluate(losses.values, objective, offsets, batch, mesh) for batch in batches]
        return float(np.nan_to_num(np.concatenate(values).mean(), nan=np.inf, posinf=np.inf))

    origin = coordinates.origin()
    optimizer_state, structure = jax.tree.flatten(optimizer.init(origin))
    settings = {
        "solver": repr(solver),
        "steps": steps,
        "restarts": restarts,
        "trained": names,
        "method": method,
        "per_step": per_step,
        "temperature": float(temperature),
        "key": np.asarray(jax.random.key_data(train_key)).tolist(),
        "optimizer": str(structure),
        "data": repr(held_out[0].problem),
    }
    state = _resume(checkpoint, settings)
    if state is None:
        few = held_out[: max(1, len(held_out) // 4)]

        def best_of(*options: Solver) -> Solver:
            return min(options, key=lambda option: validate(starting_at(option), origin, few))

        opening = best_of(*rescaled_solvers(start, names, held_out[0].problem), start)
        left_unset = set(names) - set(schedules(solver))
        state = {
            "settings": settings,
            "start": best_of(opening, *bolder_solvers(opening, left_unset)),
            "best": solver,
            "offsets": origin,
            "optimizer": optimizer_state,
            "loss": [],
            "gradient_norm": [],
            "validated_at": [0],
            "validation": [validate(starting_at(start), origin)],
        }
    objective = starting_at(state["start"])
    apply = jax.jit(functools.partial(_apply, optimizer, structure))
    report = Progress("learn", progress)

    for update in range(len(state["loss"]) + 1, updates + 1):
        batch = draw(sample, jax.random.fold_in(train_key, update))
        values, gradients = evaluate(_GRADIENTS[method], objective, state["offsets"], batch, mesh)
        gradient = np.where(np.isfinite(gradients), gradients, 0).mean(0)
        state["offsets"], state["optimizer"] = apply(gradient, state["optimizer"], state["offsets"])
        state["loss"].append(float(values.mean()))
        state["gradient_norm"].append(float(np.linalg.norm(gradient)))
        if update % every == 0 or update == updates:
            value = validate(objective, state["offsets"])
            if value < min(state["validation"]):
                state["best"] = coordinates.replace(start=state["start"]).solver(state["offsets"])
            state["validation"].append(value)
            state["validated_at"].append(update)
            if checkpoint is not None and jax.process_index() == 0:
                save(checkpoint, state)
        report.update(update / updates, f"best validation loss {min(state['validation']):.4f}")

    if not np.isfinite(min(state["validation"])):
        raise FloatingPointError("every validation loss was NaN or inf; check loss and the prior.")
    report.finish(f"validation loss {state['validation'][0]:.4f} -> {min(state['validation']):.4f}")
    recorded = ("loss", "gradient_norm", "validation", "validated_at")
    return Learned(state["best"], {name: np.array(state[name]) for name in recorded})


def _is_real(leaf: Any) -> bool:
    return np.asarray(leaf).dtype.kind == "f"


def _apply(optimizer: Any, structure: Any, gradient: Array, leaves: Any, offsets: Array) -> Any:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer counts with floats.
        change, state = optimizer.update(gradient, jax.tree.unflatten(structure, leaves), offsets)
    return optax.apply_updates(offsets, change), jax.tree.leaves(state)


def _validation_set(sample: Callable[[Array], Any], key: Array) -> list[Example]:
    batches = [draw(sample, jax.random.fold_in(key, 0))]
    # Large grids give a steady loss from fewer problems, and cost more.
    problem = batches[0].problem
    wanted = min(_VALIDATION_PROBLEMS, max(8, 2**18 // problem.amplitude[0].size))
    count = min(_VALIDATION_BATCHES, -(-wanted // problem.batch[0]))
    return batches + [draw(sample, jax.random.fold_in(key, i)) for i in range(1, count)]


def _resume(checkpoint: PathLike | None, settings: dict[str, Any]) -> dict[str, Any] | None:
    if checkpoint is None:
        return None
    if not os.path.exists(checkpoint):
        if not os.path.isdir(os.path.dirname(os.path.abspath(checkpoint))):
            raise FileNotFoundError(f"checkpoint {checkpoint} is in a folder that does not exist.")
        return None
    state = load(checkpoint)
    if not isinstance(state, dict) or "settings" not in state:
        raise ValueError(f"checkpoint {checkpoint} holds something else; choose another path.")
    if changed := [name for name in settings if state["settings"].get(name) != settings[name]]:
        raise ValueError(
            f"checkpoint {checkpoint} is from a run with another {' and '.join(changed)}; "
            "repeat that run's arguments, or choose another path."
        )
    return state
