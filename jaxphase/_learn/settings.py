"""`learn`'s arguments, checked, with the defaults that suit the solver and the problems."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxphase._backend.layout import device_lanes
from jaxphase._learn.examples import Source
from jaxphase._learn.lessons import Lesson, Loss
from jaxphase._learn.measures import Measure
from jaxphase._learn.parameters import is_plain, trained_names, weights
from jaxphase._learn.state import TrainingState
from jaxphase._util.arrays import as_count
from jaxphase._util.pytree import nodes
from jaxphase.priors import L0, L0Penalty
from jaxphase.solvers import FISTAPH, Fienup, LearnedFISTAPH, SmoothFISTAPH, Solver
from jaxphase.solvers._base import Dynamics

_RESTARTS = 32
# The most validation problems, and the updates between validations. A plain solver gains little,
# which only many problems show. A rich one may collapse, which must be seen soon.
_OF_PLAIN, _OF_RICH = (2048, 100), (512, 25)
_MOST_WIDENING = 8
# By default: updates with no smoothing, and the samples and runs in a hinted update.
_UPDATES = 600
# For runs of a fixed length that need hints, and that do not: the updates, and the share unaided.
_WITH_HINTS, _WITHOUT_HINTS = (1000, 0.2), (500, 1.0)
_UPDATE_SAMPLES, _UPDATE_RUNS = 2**15, 256
# Of open-ended dynamics: the steps that are differentiated, and a whole run's length over those.
_DYNAMICS_STEPS, _WHOLE_RUN = 20, 4
_DYNAMICS_VALIDATIONS = 8
# Their steps cost more, and many small updates teach them more than a few large ones.
_DYNAMICS_SAMPLES, _FEWEST_RUNS = 2**13, 8
# The fewest and the most updates. Where even the fewest runs have more samples, they are fewer.
_DYNAMICS_UPDATES = 200, 1200


class Arguments(NamedTuple):
    """Those of `learn` that may be None, or that say what is trained."""

    steps: int | None
    updates: int | None
    restarts: int | None
    roaming: int | None
    generations: int
    validate_every: int | None
    per_step: bool | None
    method: str | None
    frozen: Iterable[str] | str
    loss: Loss | None
    temperature: float
    hints: bool
    measure: Measure | None


class Settings(NamedTuple):
    """`gradient` is "smoothed", "backprop" or "evolution"."""

    steps: int
    roaming: int
    hints: bool
    updates: int
    # How many of them, from the first, are hinted. In smoothed training the rest are unaided.
    hinted_updates: int
    generations: int
    validate_every: int
    # For each sampler, the most problems in a smoothed update.
    problems: tuple[int | None, ...]
    # Starts for each problem: in an update, for each sampler; and in a validation.
    runs: tuple[int, ...]
    validation_runs: int
    # The length of a run that is validated and evolved, if the solver is open-ended.
    whole_steps: int | None
    per_step: bool
    gradient: str
    names: tuple[str, ...]
    # Whether the true signals are only the untuned search's answers.
    labelled: bool
    loss: Loss | None
    temperature: float
    measure: Measure | None

    def described(self, solver: Solver) -> dict[str, Any]:
        """Those that a checkpoint holds a call to."""
        return {
            "solver": type(solver).__name__ if weights(solver) else repr(solver),
            "steps": self.steps,
            "restarts": self.runs[0],
            "trained": self.names,
            "method": self.gradient,
            "per_step": self.per_step,
            "temperature": self.temperature,
            **({"roaming": self.roaming} if self.roaming else {}),
            **({} if self.hints else {"hints": False}),
        }


def checked(solver: Solver, given: Arguments) -> Arguments:
    """The arguments, with `steps` filled in; or an error, before any problem is drawn."""
    if given.method not in (None, "backprop", "evolution"):
        raise ValueError(f"method is {given.method!r}; choose 'backprop' or 'evolution'.")
    if not 0 < given.temperature < np.inf:
        raise ValueError(f"temperature is {given.temperature}; it must be positive and finite.")
    if given.measure is not None and not callable(given.measure):
        raise TypeError(f"measure is {given.measure!r}; pass a function of x, problem and truth.")
    if given.steps is None and not isinstance(solver, Dynamics):
        raise TypeError(f"pass steps: {type(solver).__name__} is trained for one length of run.")
    least = {"steps": 1, "restarts": 1, "validate_every": 1}
    least |= {"updates": 0, "roaming": 0, "generations": 0}
    counts: dict[str, Any] = {
        name: as_count(name, value, bound)
        for name, bound in least.items()
        if (value := getattr(given, name)) is not None
    }
    frozen = given.frozen if isinstance(given.frozen, str) else tuple(given.frozen)
    counts.setdefault("steps", _DYNAMICS_STEPS)
    given = given._replace(**counts, frozen=frozen)
    trained_names(solver.with_schedules(given.steps or 1), frozen)
    return given


def validation_plan(solver: Solver) -> tuple[int, int]:
    """The most problems to validate on, and by default how often."""
    return _OF_PLAIN if is_plain(solver) else _OF_RICH


def settled(
    solver: Solver, given: Arguments, sources: list[Source], saved: TrainingState | None
) -> Settings:
    """Every setting. Where `learn` has a choice, a saved run goes on as it began."""
    steps = given.steps or 1
    names = trained_names(solver.with_schedules(steps), given.frozen)
    # Large grids are validated on fewer starts.
    validation_runs = max(1, min(_RESTARTS, 2**14 // sources[0].held_out[0].samples))
    if saved is not None:
        validation_runs = saved.validation_runs or validation_runs
        if set(saved.settings["trained"]) ^ set(names) <= set(saved.optional):
            names = tuple(saved.settings["trained"])
    if saved is not None and saved.settings["method"] != "smoothed":
        gradient, labelled = given.method or saved.settings["method"], False
    else:
        gradient, labelled = _gradient(solver, given, sources)
    is_smoothed = gradient == "smoothed"
    if given.roaming and not is_smoothed:
        raise ValueError("roaming is for training on true signals, with no loss of your own.")
    is_open_ended = isinstance(solver, Dynamics) and is_smoothed
    if given.measure is not None and any(source.held_out[0].truth is None for source in sources):
        raise ValueError("measure needs the true signals; let sample return them, or use loss.")
    sizes = [source.held_out[0].samples for source in sources]
    fitting = [min(_UPDATE_RUNS, _UPDATE_SAMPLES // size) for size in sizes]
    updates = _UPDATES
    if is_open_ended:
        # A network's work is in the box, which for a problem with no support is all of the grid.
        boxes = (math.prod(source.held_out[0].problem.box) for source in sources)
        sizes = [max(size, 2 * box) for size, box in zip(sizes, boxes, strict=True)]
        fitting = [min(_UPDATE_RUNS, max(_FEWEST_RUNS, _DYNAMICS_SAMPLES // n)) for n in sizes]
        share = _DYNAMICS_SAMPLES / np.mean(np.multiply(fitting, sizes))
        updates = int(np.clip(share * _DYNAMICS_UPDATES[1], *_DYNAMICS_UPDATES))
    # An accelerator takes more runs in much the same time, and their gradient is less noisy.
    widest = (
        min(device_lanes(size * steps), _MOST_WIDENING * max(n, 1))
        for size, n in zip(sizes, fitting, strict=True)
    )
    fitting = list(map(max, fitting, widest))
    updates = updates if given.updates is None else given.updates
    every = validation_plan(solver)[1]
    every = max(every, updates // _DYNAMICS_VALIDATIONS) if is_open_ended else every
    usual_roaming = steps * 3 // 5 if is_open_ended else 0
    runs = [max(1, n // source.batch_size) for n, source in zip(fitting, sources, strict=True)]

    # A lesson of another kind brings its own start, so one run is enough.
    is_lesson = isinstance(sources[0].held_out[0].problem, Lesson)
    usual_runs, validation_runs = (1, 1) if is_lesson else (_RESTARTS, validation_runs)

    return Settings(
        steps=steps,
        roaming=usual_roaming if given.roaming is None else given.roaming,
        hints=bool(given.hints),
        updates=updates,
        hinted_updates=updates if is_smoothed else 0,
        generations=given.generations,
        validate_every=given.validate_every or every,
        problems=tuple(n if is_open_ended and not given.restarts else None for n in fitting),
        runs=tuple(
            given.restarts or (fitting_runs if is_smoothed else usual_runs) for fitting_runs in runs
        ),
        validation_runs=2 if is_open_ended else given.restarts or validation_runs,
        whole_steps=_WHOLE_RUN * steps if is_open_ended else None,
        per_step=not isinstance(solver, Dynamics) if given.per_step is None else given.per_step,
        gradient=gradient,
        names=names,
        labelled=labelled,
        loss=given.loss,
        temperature=float(given.temperature),
        measure=given.measure,
    )


def planned(settings: Settings, updates: int | None, needs_hints: bool) -> Settings:
    """The same with its updates divided, once it is known whether the opening needs hints."""
    if settings.gradient != "smoothed" or settings.whole_steps:
        return settings
    usual, unaided = _WITH_HINTS if needs_hints and settings.hints else _WITHOUT_HINTS
    updates = usual if updates is None else updates
    return settings._replace(updates=updates, hinted_updates=updates - int(unaided * updates))


def _gradient(solver: Solver, given: Arguments, sources: list[Source]) -> tuple[str, bool]:
    """How to train, and whether the problems have been labelled for it."""
    if isinstance(sources[0].held_out[0].problem, Lesson):
        return given.method or "backprop", False
    must = isinstance(solver, SmoothFISTAPH | Dynamics) or bool(weights(solver))
    can = isinstance(solver, Fienup | FISTAPH | LearnedFISTAPH)
    can &= not any(isinstance(node, L0 | L0Penalty) for node in nodes(solver))
    wanted = given.method == "backprop" or (given.method is None and must)
    if given.loss is None and (wanted or (given.method is None and can)):
        unlabelled = [source for source in sources if source.held_out[0].truth is None]
        if all(source.label() for source in unlabelled):
            return "smoothed", bool(unlabelled)
    return "backprop" if wanted else "evolution", False
