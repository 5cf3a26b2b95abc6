"""The library's verdict, applied to a wave that soft priors have shaped."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxphase._problem.problem import Problem
from jaxphase._run.result import Result
from jaxphase._solve import solve
from jaxphase._util.arrays import Shape
from jaxphase._util.pytree import map_schedules, static
from jaxphase._util.status import Status
from jaxphase._verdict.rules import RULES as VERDICT
from jaxphase.operators import Propagation
from jaxphase.optics._calibration import TrialRun
from jaxphase.optics._images import Images, fringe_width, problem_of
from jaxphase.optics._rules import RULES
from jaxphase.optics._solver import WaveSolver
from jaxphase.priors import Prior

_PLAIN_STEPS, _PLAIN_MOMENTUM = 24, 0.7
# The coarsest few waves of phase together have this many times the error of one.
_COARSE_WAVES = 3.0
# A run finds a wave of phase once its steps, times the contrast that the wave makes, reach this.
_REACHED = 3.0


class FieldOfView(Prior):
    """It tells the verdict that the margin around the images is no part of the answer."""

    shape: Shape = static()

    def allowed_move(self, x: Array, move: Array) -> Array:
        window = tuple(map(slice, self.shape))
        return jnp.zeros_like(move).at[window].set(move[window])


def plain_result(
    wave: np.ndarray, misfit: float, status: Status, steps: int, recipe: str
) -> Result:
    """One that is not solved. The amplitudes have an rms of 1, so their misfit is the residual."""
    figures = jnp.float32(misfit), jnp.array(False), jnp.int32(status), jnp.int32(steps)
    return Result(
        jnp.asarray(wave), *figures, None, (), "", recipe, uncertainty=jnp.float32(np.inf)
    )


def judged(
    images: Images,
    optics: Propagation,
    solver: WaveSolver,
    found: TrialRun,
    steps: int,
    left: float,
) -> Result:
    """The result of this run. A trial `left` this share of the contrast in held-out pixels."""
    misfit = float(np.sqrt(np.mean(found.errors[~images.missing])))
    planes, is_close = len(images.intensity), misfit < RULES.most_misfit * images.noise
    if planes < 3 or not (is_close or left < RULES.close):
        # One image is fitted by many waves, so a loose fit only shows how firm the priors are.
        status = Status.UNVERIFIED if left < RULES.predicting else Status.OUT_OF_STEPS
        status = Status.AMBIGUOUS if planes == 1 or (planes == 2 and is_close) else status
        return plain_result(np.asarray(found.wave), misfit, status, steps, "")
    problem, solver = problem_of(images, optics), solver.replace(prior=FieldOfView(optics.shape))
    result = plain_result(np.asarray(found.wave), misfit, Status.UNVERIFIED, steps, "")
    result = _by_a_plain_fit(problem, solver, result, images.noise)
    if int(result.status) not in (Status.SOLVED, Status.AMBIGUOUS):
        return result.replace(status=jnp.int32(Status.UNVERIFIED))
    if not result.solved:
        return result
    # The verdict's few steps do not feel the coarsest phase, which defocus hardly shows.
    size = max(images.intensity.shape[1:])
    assert result.uncertainty is not None
    depth = np.ptp(optics.distances) / np.max(np.abs(optics.distances)) * fringe_width(optics)
    coarsest_contrast = np.pi * depth / size**2 + 1e-30
    noise = min(images.noise, 2 * float(result.residual))
    error = np.hypot(float(result.uncertainty), _COARSE_WAVES * noise / (coarsest_contrast * size))
    wave = np.asarray(result.x)[tuple(map(slice, images.intensity.shape[1:]))]
    # With no clear ground, unknown surroundings can bend the phase of all that is seen.
    is_reached = problem.signal_shape == wave.shape
    is_reached &= coarsest_contrast * int(result.iterations) >= _REACHED
    is_reached |= bool(solver.grounded)
    is_held = is_reached and error < min(
        VERDICT.most_uncertainty, VERDICT.most_error_in_contrast * wave.std()
    )
    return result.replace(
        solved=jnp.asarray(is_held),
        status=jnp.int32(Status.SOLVED if is_held else Status.AMBIGUOUS),
        uncertainty=jnp.full_like(result.uncertainty, error if is_reached else np.inf),
    )


def _by_a_plain_fit(problem: Problem, solver: WaveSolver, result: Result, noise: float) -> Result:
    """The priors keep the noise out of a wave, whereas the verdict expects a fit to take it in.

    So it is given the nearest plain fit. If that is a solution and the wave is not, it replaces it.
    """
    plain = map_schedules(
        lambda name, values, _: np.full_like(values, _PLAIN_MOMENTUM * (name == "momentum")),
        solver.replace(grounded=np.float32(0)),
    )
    fitted = solve(problem, plain, x0=result.x, max_steps=_PLAIN_STEPS, tol=0)
    fitted = fitted.replace(iterations=result.iterations + fitted.iterations)
    if fitted.solved and result.residual > RULES.most_residual * noise:
        return fitted
    return fitted.replace(x=result.x, residual=result.residual)
