"""The training loop."""

from collections.abc import Iterable
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._core.archive import save
from jaxphase._core.arrays import as_count, as_key, key_words, take, wrap_key
from jaxphase._core.atomic import PathLike
from jaxphase._core.progress import Progress
from jaxphase._core.pytree import Node, nodes
from jaxphase._engine import parallel
from jaxphase._learn import checkpoints, smoothed
from jaxphase._learn import updates as optimizers
from jaxphase._learn.examples import Example, Examples, Sampler, Source, fingerprint_of
from jaxphase._learn.objective import Loss, Objective
from jaxphase._learn.openings import rescaled_solvers
from jaxphase._learn.parameters import Coordinates, make_basis, trained_names
from jaxphase._learn.trainer import Trainer
from jaxphase._learn.weights import weights
from jaxphase._problems.problem import samples_of, signal_dtype
from jaxphase.operators._base import probe
from jaxphase.priors import L0, L0Penalty
from jaxphase.solvers import FISTAPH, Fienup, LearnedFISTAPH, SmoothFISTAPH, Solver
from jaxphase.solvers._base import require_solver

_RESTARTS, _FEW_SCHEDULES = 32, 3
# By default: updates with and without smoothing, and the samples and runs in a smoothed update.
_SMOOTHED_UPDATES, _UPDATES = 800, 600
_UPDATE_SAMPLES, _UPDATE_RUNS = 2**15, 256
_HISTORY = ("loss", "gradient_norm", "validation", "success", "validated_at")


class Learned(Node):
    """What `learn` returns.

    Attributes:
        solver: the solver that did best on the validation problems, the initial one included.
        history: arrays `loss` and `gradient_norm`, one entry an update; and `success` and
            `validation`, the share of random starts that recover their signal (NaN if that is
            unknown) and their loss, after `validated_at` updates. The first entry of these is the
            initial solver's.
    """

    solver: Solver
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        updates = len(self.history["loss"])
        return f"Learned({_gain(self.history)} in {updates} updates, solver={self.solver!r})"


def _gain(history: dict[str, Any]) -> str:
    success, losses = np.asarray(history.get("success", np.nan)), history["validation"]
    gain = f"validation loss {losses[0]:.4f} -> {np.min(losses):.4f}"
    return (
        gain
        if np.isnan(success).any()
        else f"{gain}, success {success[0]:.2%} -> {success.max():.2%}"
    )


def learn(
    solver: Solver,
    sample: Sampler | Examples,
    *,
    steps: int,
    key: ArrayLike | None = None,
    updates: int | None = None,
    restarts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss | None = None,
    temperature: float = 0.02,
    frozen: Iterable[str] | str = (),
    per_step: bool = True,
    method: Literal["backprop", "evolution"] | None = None,
    validate_every: int = 25,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    validation: Examples | None = None,
) -> Learned:
    """Train a solver's schedules and weights for runs of `steps` steps on your family of problems.

    Args:
        solver: where to start. A prior's lambda is first rescaled to suit the data's units.
        sample: a batch of problems, or that and the true signals; or a function from a key to
            such a batch. Without the true signals, the untuned search's verified answers stand in
            for them where it can find any.
        steps: the length of a run.
        key: a random key or a seed; None is a fixed key.
        updates: how many batches to train on: by default 800, or 600 with `loss` or evolution.
        restarts: starts for each problem: by default 32, or fewer in smoothed training.
        optimizer: any optax optimiser. It sees unit-free offsets, for which 0.01 is a good step.
            The default is Adam with a cosine decay.
        loss: `loss(x, problem, truth)`, the error of one truncated estimate of one problem, to
            train on and validate by in place of success.
        temperature: of the soft minimum of errors over restarts. Large is the mean.
        frozen: what to leave alone, by name (`"lam"`) or path (`"solvers.0.beta"`).
        per_step: learn one value a step; otherwise one change for all steps.
        method: `"backprop"` differentiates through the steps. `"evolution"` perturbs the
            schedules instead, which sees through hard thresholds. None picks the one that suits.
        validate_every: updates between validations, and between checkpoints.
        checkpoint: a file to keep the training state in. If it exists, training resumes from it.
        progress: report on standard error.
        mesh: shard each batch over these devices.
        validation: the problems to validate on. By default they are drawn from `sample`, or are a
            fifth of it that is never trained on.
    """
    require_solver(solver)
    parallel.require_mesh(mesh)
    if method not in (None, "backprop", "evolution"):
        raise ValueError(f"method is {method!r}; choose 'backprop' or 'evolution'.")
    if not 0 < temperature < np.inf:
        raise ValueError(f"temperature is {temperature}; it must be positive and finite.")
    steps, every = as_count("steps", steps), as_count("validate_every", validate_every)
    restarts = None if restarts is None else as_count("restarts", restarts)
    train_key, validation_key = jax.random.split(wrap_key(key_words(as_key(key))))
    start = solver.with_schedules(steps)
    names = trained_names(start, frozen)
    state = checkpoints.saved_state(checkpoint, solver)
    source = Source(sample, validation, validation_key)
    first = source.held_out[0]

    is_old = state is not None and checkpoints.is_first_format(state)
    if is_old and state is not None:
        method, names = (
            method or state["settings"]["method"],
            tuple(n for n in names if n not in weights(start)),
        )
    data = source.fingerprint()
    gradient, labelled = (
        (method or "", False) if is_old else _choose_gradient(start, method, loss, source)
    )
    is_smoothed = gradient == "smoothed"
    updates = (
        (_UPDATES, _SMOOTHED_UPDATES)[is_smoothed]
        if updates is None
        else as_count("updates", updates, 0)
    )
    runs = restarts or _RESTARTS
    if is_smoothed and restarts is None:
        size = first.problem.batch[0] if callable(sample) and validation is None else 32
        runs = max(1, min(_UPDATE_RUNS, _UPDATE_SAMPLES // samples_of(first.problem)) // size)
    own_optimizer = optimizer or optimizers.default_optimizer(updates, is_smoothed)
    # Oscillations are all the freedom that a plain solver has, but only noise to a rich one.
    waves = is_smoothed and len(names) <= _FEW_SCHEDULES
    dtype = first.problem.amplitude.dtype
    basis = make_basis(steps, per_step, gradient != "evolution", dtype, is_smoothed, waves)
    coordinates = Coordinates(start, basis, names, per_step, is_smoothed)
    # Large grids are validated on fewer starts.
    usual = _RESTARTS if is_old else max(1, min(_RESTARTS, 2**14 // samples_of(first.problem)))
    objective = Objective(coordinates, float(temperature), steps, restarts or usual, loss, labelled)
    trainer, origin = Trainer(objective, own_optimizer, gradient, runs, mesh), coordinates.origin()

    optimizer_state, structure = optimizers.first_state(own_optimizer, origin)
    settings = {
        "solver": repr(solver) if not weights(solver) else type(solver).__name__,
        "steps": steps,
        "restarts": runs,
        "trained": names,
        "method": gradient,
        "per_step": per_step,
        "temperature": float(temperature),
        "key": np.asarray(jax.random.key_data(train_key)).tolist(),
        "optimizer": structure,
        "data": repr(first.problem),
    }
    if is_old and state is not None:
        settings["solver"] = repr(solver)
    fingerprints: dict[str, list[float]] = {}
    if checkpoint is not None:
        fingerprints = {
            "data set": data,
            "loss": _loss_fingerprint(loss, first),
            "starting point": fingerprint_of(solver),
            "optimizer or learning rate": optimizers.fingerprint(optimizer, origin)
            if optimizer
            else [],
        }
    if state is None:
        given = trainer.validate(start, origin, source.held_out)
        state = {
            "settings": settings,
            "fingerprints": fingerprints,
            "start": _opening(trainer, start, names, origin, source.held_out),
            "best": solver,
            "offsets": origin,
            "optimizer": optimizer_state,
            "anchor": origin,
            "pace": 1.0,
            "help": smoothed.FIRST_HELP,
            "loss": [],
            "gradient_norm": [],
            "validated_at": [0],
            "validation": [given[0]],
            "success": [given[1]],
        }
    else:
        checkpoints.require_same_run(
            checkpoint, state, settings, fingerprints, source.is_repeatable
        )
        state.setdefault("success", [np.nan] * len(state["validation"]))

    problems, report = sum(len(own.key) for own in source.held_out), Progress("learn", progress)
    length = steps if per_step else solver.trained_steps

    def validate(update: int) -> None:
        value, success = trainer.validate(state["start"], state["offsets"], source.held_out)
        if trainer.is_better(state, value, success, problems):
            best = coordinates.replace(start=state["start"]).solver(state["offsets"])
            state["best"], state["anchor"] = best.with_length(length), state["offsets"]
        elif is_smoothed and trainer.has_collapsed(state, success, problems):
            state["offsets"], state["pace"] = state["anchor"], 0.7 * state["pace"]
        for name, entry in (("validation", value), ("success", success), ("validated_at", update)):
            state[name].append(entry)
        if checkpoint is not None and jax.process_index() == 0:
            save(checkpoint, state)

    if not state["loss"] and state["start"] is not start:
        validate(0)
    for update in range(len(state["loss"]) + 1, updates + 1):
        trainer.update(state, source.batch(jax.random.fold_in(train_key, update)), update / updates)
        if update % every == 0 or update == updates:
            validate(update)
        report.update(update / updates, _gain(state))

    if not np.isfinite(min(state["validation"])):
        raise FloatingPointError("every validation loss was NaN or inf; check loss and the prior.")
    report.finish(_gain(state))
    return Learned(state["best"], {name: np.array(state[name]) for name in _HISTORY})


def _choose_gradient(
    solver: Solver, method: str | None, loss: Loss | None, source: Source
) -> tuple[str, bool]:
    """How to train, and whether the problems have been labelled for it."""
    must = isinstance(solver, SmoothFISTAPH) or bool(weights(solver))
    can = isinstance(solver, Fienup | FISTAPH | LearnedFISTAPH)
    can &= not any(isinstance(node, L0 | L0Penalty) for node in nodes(solver))
    wanted = method == "backprop" or (method is None and must)
    if loss is None and (wanted or (method is None and can)):
        if source.held_out[0].truth is not None:
            return "smoothed", False
        if source.label():
            return "smoothed", True
    return "backprop" if wanted else "evolution", False


def _opening(
    trainer: Trainer,
    start: Solver,
    names: tuple[str, ...],
    origin: np.ndarray,
    held_out: list[Example],
) -> Solver:
    options = [start, *rescaled_solvers(start, names, held_out[0].problem)]
    if len(options) == 1:
        return start
    few = held_out[: max(1, len(held_out) // 4)]
    return min(options, key=lambda option: trainer.validate(option, origin, few)[0])


def _loss_fingerprint(loss: Loss | None, examples: Example) -> list[float]:
    if loss is None:
        return []
    problem, truth, _ = jax.device_put(take(examples, 0))
    size = np.abs(problem.amplitude).max() if truth is None else np.linalg.norm(truth)
    noises = (probe(problem.signal_shape, signal_dtype(problem), seed) * size for seed in range(3))
    points = (0.1 * 4**i * x + (0 if truth is None else truth) for i, x in enumerate(noises))
    return [float(np.sum(loss(jax.device_put(x), problem, truth))) for x in points]
