"""The training loop."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxphase._backend import parallel
from jaxphase._learn import updates as optimizers
from jaxphase._learn.examples import (
    Example,
    Examples,
    Sampler,
    Source,
    fingerprint_of,
    sources_of,
)
from jaxphase._learn.hints import aims_of
from jaxphase._learn.lessons import Loss
from jaxphase._learn.measures import Measure
from jaxphase._learn.objective import Validation
from jaxphase._learn.settings import Arguments, Settings, checked, planned, settled, validation_plan
from jaxphase._learn.state import TrainingState, read_state, require_same_run
from jaxphase._learn.trainer import Trainer
from jaxphase._problem.data import signal_dtype
from jaxphase._saving.outputs import PathLike
from jaxphase._util.arrays import as_key, key_words, take, wrap_key
from jaxphase._util.messages import Progress
from jaxphase._util.pytree import Node
from jaxphase.operators._base import probe
from jaxphase.solvers import Solver
from jaxphase.solvers._base import Dynamics, Method, require_solver

# The share of the updates after which the last sampler of a curriculum has joined in.
_JOINING = 0.15
# An opening that solves this share of the problems has enough successes to learn from.
_ENOUGH_UNAIDED = 0.4
_GENERATIONS_PER_VALIDATION = 5
# Batches from each sampler that judge one generation.
_GENERATION_BATCHES = 4


class Learned(Node):
    """What `learn` returns.

    Attributes:
        solver: the solver that did best on the validation problems, the initial one included.
        history: a dict of arrays. `loss` and `gradient_norm` have one entry for each update. The
            others have one for each validation, of which the first is the initial solver's:
            `validated_at` counts the updates and generations before it, `validation` is its loss,
            `success` is the share of random starts that recover their signal, and `solved` the
            share of problems whose best-fitting start does. The last two are NaN without the truth.
            `kept` is True at the validation of `solver`.
    """

    solver: Solver
    history: dict[str, np.ndarray]

    def __repr__(self) -> str:
        updates = len(self.history["loss"])
        return f"Learned({_gain(self.history)} in {updates} updates, solver={self.solver!r})"


def _gain(history: dict[str, np.ndarray]) -> str:
    """The first solver's figures beside the kept one's, or the best where that is not recorded."""
    losses, kept = history["validation"], history.get("kept")
    loss = np.min(losses) if kept is None else losses[np.argmax(kept)]
    gains = [f"validation loss {losses[0]:.4f} -> {loss:.4f}"]
    for name, words in (("success", "starts that succeed"), ("solved", "problems solved")):
        shares = np.asarray(history.get(name, np.nan))
        if not np.isnan(shares).any():
            share = shares.max() if kept is None else shares[np.argmax(kept)]
            gains.append(f"{words} {shares[0]:.1%} -> {share:.1%}")
    return ", ".join(gains)


def learn(
    solver: Solver,
    sample: Sampler | Examples | Sequence[Sampler],
    *,
    steps: int | None = None,
    key: ArrayLike | None = None,
    updates: int | None = None,
    restarts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss | None = None,
    temperature: float = 0.02,
    frozen: Iterable[str] | str = (),
    per_step: bool | None = None,
    method: Literal["backprop", "evolution"] | None = None,
    validate_every: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    mesh: Mesh | None = None,
    validation: Examples | None = None,
    roaming: int | None = None,
    generations: int = 0,
    hints: bool = True,
    measure: Measure | None = None,
) -> Learned:
    """Train a solver's schedules and weights on your family of problems.

    Args:
        solver: where to start. A prior's lambda is first rescaled to suit the data's units,
            and its lambda and momentum are tuned as one would by hand, if that solves more.
        sample: a batch of problems, or that and the true signals; or a function from a key to
            such a batch. Without the true signals, the untuned search's verified answers stand in
            for them where it can find any. A list of such functions is a curriculum: they join
            in one after the other, and then take turns. Their problems may differ in size.
        steps: the length of a run. `LearnedDynamics` and `Annealer` run for any length, and this
            is how many steps are differentiated: by default 20.
        key: a random key or a seed; None is a fixed key.
        updates: how many batches to train on. The default is 500, or 1,000 where hints are
            needed, or 600 with `loss` or evolution.
            For `LearnedDynamics` and `Annealer` it is 1,200, or as few as 200 on a large grid.
        restarts: starts for each problem: by default 32, or fewer in smoothed training.
        optimizer: any optax optimiser. It sees unit-free offsets, for which 0.01 is a good step.
            The default is Adam with a cosine decay.
        loss: `loss(x, problem, truth)`, the error of one truncated estimate of one problem, to
            train on and validate by in place of success.
        temperature: of the soft minimum of errors over restarts. Large is the mean.
        frozen: what to leave alone, by name (`"lam"`) or path (`"solvers.0.beta"`).
        per_step: learn one value a step; otherwise one change for all steps, which is the
            default for `LearnedDynamics` and `Annealer`.
        method: `"backprop"` differentiates through the steps. `"evolution"` perturbs the
            schedules instead, which sees through hard thresholds. None picks the one that suits.
        validate_every: updates between validations, and between checkpoints; by default 25,
            or 100 for a solver of up to three schedules, or an eighth of the updates for
            `LearnedDynamics` and `Annealer`.
        checkpoint: a file to keep the training state in. If it exists, training resumes from it.
        progress: report on standard error.
        mesh: shard each batch over these devices.
        validation: the problems to validate on. By default they are drawn from `sample`, or are a
            fifth of it that is never trained on.
        roaming: steps that a run takes before those that are differentiated. The default is 3/5
            of `steps` for `LearnedDynamics` and `Annealer`, which get their hint meanwhile, and
            otherwise none.
        generations: after the updates, evolve the schedules on whole runs for this many rounds.
        hints: mix a little of the truth into each run, while few succeed. Where a fifth or so
            of the runs of `LearnedDynamics` succeed unaided, training without is better.
        measure: `measure(x, problem, truth)`, whether one truncated answer counts as recovered, or
            how far, from 0 to 1. The solver that is returned is the one that does best by it. The
            default is `training.is_recovered`, and among equals the error.
    """
    require_solver(solver, Method)
    parallel.require_mesh(mesh)
    counts = steps, updates, restarts, roaming, generations, validate_every
    given = Arguments(*counts, per_step, method, frozen, loss, temperature, hints, measure)
    given = checked(solver, given)
    train_key, validation_key = jax.random.split(wrap_key(key_words(as_key(key))))
    state = read_state(checkpoint, solver)
    most = validation_plan(solver)[0] if state is None else state.validation_problems
    sources = sources_of(sample, validation, validation_key, isinstance(solver, Dynamics), most)
    first, data = sources[0].held_out[0], [n for source in sources for n in source.fingerprint()]
    settings = settled(solver, given, sources, state)

    held_out = [batch for source in sources for batch in source.held_out]
    trainer = Trainer(solver, settings, held_out, mesh)
    origin = trainer.coordinates.origin()
    optimizer_state, structure = optimizers.first_state(
        optimizer or optimizers.default_optimizer(settings), origin
    )
    described = settings.described(solver) | {
        "key": np.asarray(jax.random.key_data(train_key)).tolist(),
        "optimizer": structure,
        "data": repr(first.problem),
    }
    fingerprints: dict[str, list[float]] = {}
    if checkpoint is not None:
        pace = optimizers.fingerprint(optimizer, origin) if optimizer else []
        fingerprints = {
            "data set": data,
            "loss": _loss_fingerprint(loss, first),
            "starting point": fingerprint_of(solver),
            "optimizer or learning rate": pace,
            "measure": _loss_fingerprint(measure, first),
        }
    if state is None:
        start = trainer.opening(first.problem)
        helps = [aims_of(solver).first_help] * len(sources)
        fixed = described, fingerprints, start, solver, origin, optimizer_state, origin
        state = TrainingState(*fixed, 1.0, helps, [], [], [], [], [], [], kept=0)
        state.validation_problems = most
        state.standing = list(trainer.measure(trainer.coordinates.start, origin))
        state.record(*state.standing)
        trainer.tune(state)
        if start is not trainer.coordinates.start or state.offsets.any():
            trainer.validate(state)
        state.needs_hints = not Validation(*state.standing).solved >= _ENOUGH_UNAIDED
    else:
        require_same_run(checkpoint, state, described, fingerprints, sources[0].is_repeatable)
    settings = planned(settings, given.updates, state.needs_hints)
    trainer.follow(settings, optimizer or optimizers.default_optimizer(settings))
    _train(trainer, state, settings, sources, train_key, checkpoint, Progress("learn", progress))
    return Learned(state.best, state.history())


def _train(
    trainer: Trainer,
    state: TrainingState,
    settings: Settings,
    sources: list[Source],
    key: Array,
    checkpoint: PathLike | None,
    report: Progress,
) -> None:
    """The updates, and then the generations, that `state` has not had yet."""

    def after(done: int, total: int, every: int, turns: bool = False) -> None:
        if done % every == 0 or done == total or turns:
            trainer.validate(state)
            if turns:  # The unaided updates set out from the best solver so far.
                state.offsets, state.pace = state.anchor, 1.0
            state.write(checkpoint)
        report.update(done / total, _gain(state.history()))

    for update in range(len(state.loss) + 1, settings.updates + 1):
        joined = 1 + int((len(sources) - 1) * min(1, update / (_JOINING * settings.updates)))
        turn = update % joined
        batch = sources[turn].batch(jax.random.fold_in(key, update), f"update {update}")
        trainer.update(state, turn, batch)
        if settings.gradient == "smoothed" and update in (
            settings.hinted_updates,
            settings.updates,
        ):
            trainer.tune(state)
        turns = update == settings.hinted_updates < settings.updates
        after(update, settings.updates, settings.validate_every, turns)
    for generation in range(state.generation + 1, settings.generations + 1):
        keys = jax.random.split(jax.random.fold_in(key, 2**30 + generation), _GENERATION_BATCHES)
        purpose = f"generation {generation}"
        trainer.evolve(
            state, [source.batch(batch_key, purpose) for source in sources for batch_key in keys]
        )
        after(generation, settings.generations, _GENERATIONS_PER_VALIDATION)
    if not np.isfinite(min(state.validation)):
        raise FloatingPointError("every validation loss was NaN or inf; check loss and the prior.")
    report.finish(_gain(state.history()))


def _loss_fingerprint(loss: Callable[..., Any] | None, examples: Example) -> list[float]:
    if loss is None:
        return []
    problem, truth, _ = jax.device_put(take(examples, 0))
    size = np.abs(problem.amplitude).max() if truth is None else np.linalg.norm(truth)
    noises = (probe(problem.signal_shape, signal_dtype(problem), seed) * size for seed in range(3))
    points = (0.1 * 4**i * x + (0 if truth is None else truth) for i, x in enumerate(noises))
    return [float(np.sum(loss(jax.device_put(x), problem, truth))) for x in points]
