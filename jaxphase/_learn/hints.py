"""A loss whose gradient is informative, for problems whose signals are known.

Plain backpropagation through a run is swamped by chaos, and from random starts few runs have any
success to learn from. So in training, and only there:

- the projection is smoothed, less and less;
- a run, which may also roam, is mixed with the truth, just enough for a fair share to succeed;
- the gradient fades as it goes back through the steps, and the loss looks in along the way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxphase._backend.dft import Spectrum, WholeFFT
from jaxphase._backend.dft.base import fftn
from jaxphase._learn.lessons import Retrieval, Score
from jaxphase._learn.smoothing import SmoothedSolver
from jaxphase._problem.build import build_model
from jaxphase._problem.data import is_fourier
from jaxphase._problem.frequencies import envelope, informative, mean, radius
from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import likeness
from jaxphase._util.alignment import best_shift
from jaxphase._util.arrays import nonzero, norm, power, times
from jaxphase._util.pytree import static
from jaxphase.solvers._base import Dynamics, Solver, solver_model

_DISCOUNT = 0.85
# Once all runs succeed, these terms still ask for accuracy.
_ACCURACY, _SCALE = 0.01, 30.0
_SMOOTHING = (0.2, 0.1)
_JUDGING_HELP = 0.15
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def agreement(problem: Problem, x: Array, truth: Array) -> Array:
    """That of `x`, at its best shift, reversal and phase."""
    if not is_fourier(problem):
        return likeness(jnp, x[None], truth[None], problem)[0]
    # The whole spectrum, in its plain order.
    transform = WholeFFT(problem.grid, problem.grid, False)
    model = build_model(problem, True, transform)
    radii = radius(model)
    measured, fall = informative(model, radii), envelope(model, radii)
    fall *= lax.rsqrt(mean(measured, fall**2) + 1e-20)
    weight = measured * jnp.minimum(3 * fall, 1) / fall**2

    def whitened(signal: Array) -> Array:
        spectrum = fftn(times(signal, 1 / model.scale))
        return times(spectrum, lax.rsqrt(jnp.sum(weight * power(spectrum)) + 1e-20))

    wanted, found = times(whitened(truth), weight), whitened(x)
    crossed = jnp.stack([wanted * found, wanted * found.conj()])
    peaks = best_shift(jnp, crossed, refinements=1)[1] * model.size
    return jnp.sqrt(jnp.max(power(peaks)) + 1e-12)


class Aims(NamedTuple):
    """What counts as success in training, and how much help is given towards it."""

    # The overlaps at which a run gets half of a step's credit, each with that step's width.
    credits: tuple[tuple[float, float], ...]
    # The same for relative errors, on a logarithmic scale.
    fine_credits: tuple[float, ...]
    # The overlap of a success: at least, and once the best runs show that so much can be had.
    enough: tuple[float, float]
    wanted_success: float
    first_help: float
    least_help: float


_OF_SCHEDULES = Aims(((0.8, 0.08),), (), (0.8, 0.8), 0.1, 0.4, 0.1)
# These are for whitened overlaps, which are lower.
_OF_DYNAMICS = Aims(((0.5, 0.12), (0.75, 0.08)), (0.2, 0.05), (0.7, 0.98), 0.3, 0.3, 0.0)
# Asked for an accuracy that they cannot have, dynamics grow unstable.
_OF_ROUGH_DYNAMICS = _OF_DYNAMICS._replace(fine_credits=(), enough=(0.7, 0.7))


def aims_of(solver: Solver) -> Aims:
    """The aims that suit this kind of solver."""
    if not isinstance(solver, Dynamics):
        return _OF_SCHEDULES
    return _OF_DYNAMICS if solver.can_be_exact() else _OF_ROUGH_DYNAMICS


class Conditions(NamedTuple):
    """How soft the projection is, how much help a run gets, and how far into its roaming."""

    smoothing: Any
    help: Any
    when: Any


def in_update(update: int, updates: int, help_: float, dtype: np.dtype) -> Conditions:
    """The conditions of this update."""
    smoothing = _SMOOTHING[0] * (_SMOOTHING[1] / _SMOOTHING[0]) ** (update / updates)
    return Conditions(*np.array([smoothing, help_, update * _GOLDEN_RATIO % 1], dtype))


def in_validation(hints: bool, dtype: np.dtype) -> Conditions:
    """Those of whole runs. A slight hint lets a family with no successes be judged too."""
    return Conditions(None, *np.array([_JUDGING_HELP * hints, 0], dtype))


def adjusted(aims: Aims, help_: float, overlaps: np.ndarray) -> float:
    """The next update's help: more while runs fail, and less while they succeed."""
    overlaps = np.nan_to_num(overlaps)
    success = np.mean(overlaps > np.clip(2 * overlaps.max() - 1, *aims.enough))
    return float(np.clip(help_ + 0.04 * (aims.wanted_success - success), aims.least_help, 0.95))


def _hinted(
    solver: Solver, model: Model, truth: Array, now: Conditions, roaming: int, key: Array
) -> Any:
    """The state of a run that has roamed, and has come near the truth as if by chance."""
    (start, key), (_, help_, when) = model.random_start(key), now
    draw = (jax.random.key_data(key)[0] % 1024).astype(help_.dtype) / 1024
    share = help_ + (draw - 0.5) * jnp.minimum(help_, 1 - help_)
    rest, truth = jnp.sqrt(1 - share**2), model.start(truth).box

    def mixed(x: Array) -> Signal:
        return model.lift(times(truth, share / nonzero(norm(truth))) + times(x, rest))

    if not roaming:
        return solver.init(model, mixed(start.box), key)
    fixed, still = lax.stop_gradient((solver, model))

    def turned(state: Any) -> Any:
        # Only the phases move. A hint of some size would teach a solver to keep quiet and wait.
        current, true = state.y.spectrum, still.lift(truth).spectrum
        new = current * (rest * _over_size(current)) + true * (share * _over_size(true))
        new *= _over_size(new) / _over_size(current)
        return state._replace(y=still.with_spectrum(state.y, new))

    def roam(k: Array, state: Any) -> Any:
        if isinstance(solver, Dynamics):
            state = lax.cond(
                k == (when * roaming).astype(k.dtype), turned, lambda unchanged: unchanged, state
            )
        return fixed.step(still, state, k)

    state = lax.fori_loop(jnp.int32(0), jnp.int32(roaming), roam, fixed.init(still, start, key))
    if isinstance(solver, Dynamics):
        return state
    x = fixed.estimate(still, state, jnp.int32(roaming))
    return solver.init(model, mixed(times(x, 1 / nonzero(norm(x)))), key)


def _over_size(spectrum: Spectrum) -> Array:
    return lax.rsqrt(spectrum.power + 1e-20)


class Hinted(Retrieval):
    """A run under these conditions, which takes `roaming` steps before it is differentiated."""

    looks = 4
    conditions: Conditions
    roaming: int = static()

    def start(self, solver: Solver, key: Array) -> tuple[Model, Any]:
        model = solver_model(self.problem, solver).replace(smoothing=self.conditions.smoothing)
        return model, _hinted(solver, model, self.truth, self.conditions, self.roaming, key)

    def step(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Any:
        return SmoothedSolver(solver, None, _DISCOUNT).step(fixed, state, k)

    def score(self, solver: Solver, fixed: Model, state: Any, k: Array) -> Score:
        aims = aims_of(solver)
        if isinstance(solver, Dynamics):
            box = solver.output(fixed, state, k)
            like = agreement(self.problem, fixed.answer(box), self.truth)
        else:
            box = solver.estimate(fixed, state, k)
            like = likeness(jnp, fixed.answer(box)[None], self.truth[None], self.problem)[0]
        credits = [jax.nn.sigmoid((like - half) / width) for half, width in aims.credits]
        squared_error = jnp.maximum(1 - like**2, 1e-6)
        credits += [half**2 / (half**2 + squared_error) for half in aims.fine_credits]
        success, finish = jnp.mean(jnp.stack(credits)), jnp.zeros_like(like)
        if not isinstance(solver, Dynamics):
            # The likeness is blind to scale, but the answer must not be.
            growth = jnp.log(norm(box) + 1e-6)
            error = jnp.log1p(jnp.maximum(1 - like, 0) * 1e4) + _SCALE * growth**2
            finish = _ACCURACY * lax.stop_gradient(success) * error
        residual = fixed.residual(fixed.lift(box))
        return Score(1 - success, like, residual, finish, like > aims.enough[0])
