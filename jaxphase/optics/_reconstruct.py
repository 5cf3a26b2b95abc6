"""A wave from its images at some distances, with no settings."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxphase._detector.detector import Detector, as_detector, variance
from jaxphase._run.result import Result
from jaxphase._saving.formats import Image
from jaxphase._solve import solve
from jaxphase._util.messages import Progress, warn
from jaxphase._util.pytree import map_schedules
from jaxphase._util.status import Status
from jaxphase.operators import Propagation
from jaxphase.optics._calibration import TrialRun, drifts, trial
from jaxphase.optics._images import Images, busiest_part, fringe_width, normalized, problem_of
from jaxphase.optics._solver import STEPS, WaveSolver, shipped
from jaxphase.optics._verdict import FieldOfView, judged

# The least and the most width of the part on which the sample and the planes are tried.
_TRIAL_SIZES = 128, 320
# In units of the noise, a trial costs its misfit and this much of its roughness.
_PRICE_OF_ROUGHNESS = 0.4
# The planes are moved if that leaves less than this share of the cost.
_WORTH_MOVING = 0.92
# The noise is lowered if a fit with this much of the priors leaves under this share of it.
_SLIGHT, _CLEARLY_QUIETER = 0.02, 0.9
# Readings count photons if that fit leaves no more than this many times their variance.
_COUNTING = 1.4
# Beside a trial with no ground, one on clear ground may have this much roughness and misfit.
_MOST_ROUGHNESS, _MOST_MISFIT = 1.1, 2.5
# Several planes say more of the coarse phase, but only to a long run. It has this many further
# steps, and at most this many pixels in them.
_FURTHER_STEPS, _FURTHER_PIXELS = 640, 3e8
_LATE_MOMENTUM, _LATE_LAMBDA = 0.98, 0.04
# Fringes this much wider than the images lose detail; and these are a slip in the units.
_WIDE_FRINGES, _WIDEST_FRINGES = 4.0, 200.0
# Lengths are taken for metres, in a file's scale, if the pixel and the wavelength are under this.
_LONGEST_IN_METRES = 1e-4
_SAMPLES = {1: "clear ground, phase delay", -1: "clear ground, phase advance", 0: "no clear ground"}


class Reconstruction(Result):
    """A `Result` whose `x` is the wave at distance 0, with the geometry that it was fitted in.

    Attributes:
        distances: those that were given, or better ones if those fit clearly worse.
        shifts: for each plane, by how many rows and columns it has drifted from the first.
        detector: as it was stated or found.
        pixel, wavelength: the size of the wave's pixels, and its wavelength, in the lengths' unit.
    """

    _: KW_ONLY
    distances: Array
    shifts: Array
    detector: Detector | None = None
    pixel: np.ndarray | None = None
    wavelength: float | None = None

    @property
    def message(self) -> str:
        """The status in words."""
        if self.status != Status.OUT_OF_STEPS.value:
            return super().message
        return (
            "OUT_OF_STEPS: x does not explain the images down to their noise; check the lengths "
            "and the flat field, and the noise that result.detector implies."
        )

    def images(self) -> list[Image]:
        if self.pixel is None or self.wavelength is None:
            return super().images()
        in_metres = max(self.wavelength, *self.pixel) < _LONGEST_IN_METRES
        return [Image("wave", np.asarray(self.x), np.asarray(self.pixel), in_metres)]

    def _remarks(self) -> Iterator[str]:
        if self.status == Status.AMBIGUOUS.value:
            yield (
                "x rests on the priors that recipe names. To do without them takes three or more "
                "planes, far enough apart to show the coarsest phase."
            )
        yield from super()._remarks()


class _Findings(NamedTuple):
    sign: int
    optics: Propagation
    is_moved: bool


def reconstruct(
    intensities: ArrayLike,
    distances: ArrayLike,
    *,
    wavelength: float,
    pixel: ArrayLike,
    magnification: float = 1.0,
    flat: ArrayLike | None = None,
    missing: ArrayLike | None = None,
    noise: ArrayLike | Literal["poisson"] | None = None,
    detector: Detector | None = None,
    refine: bool = True,
    progress: bool = False,
) -> Reconstruction:
    """Recover the wave at distance 0 from one in-line hologram, or from several defocused images.

    Each plane is divided by its mean, so exposures may differ. The wave has a mean intensity of
    about 1; with a flat field, it is the sample's transmission.

    Args:
        intensities: one image, or `(planes, rows, columns)`.
        distances: one for each plane, along the beam. All lengths are in one unit.
        wavelength: in the medium.
        pixel: the size of the detector's pixels, or of their image in a microscope.
        magnification: that of a diverging beam, as for `operators.Propagation`.
        flat: an image with no sample, or one for each plane.
        missing: boolean, True where nothing was measured. A masked array's mask adds to it.
        noise: the standard deviation of the intensities, or "poisson". By default, the detector's.
        detector: what you know of it. The rest is found from the images.
        refine: correct distances that are off by up to about a tenth, and align the planes.
        progress: report on standard error.

    >>> import jaxphase as jp, numpy as np
    >>> wave = np.exp(0.5j * (np.hypot(*np.indices((48, 48)) - 24) < 6))
    >>> optics = {"distances": [20.0, 50.0, 90.0], "wavelength": 0.5, "pixel": 1.0}
    >>> counts = np.rint(1e4 * abs(jp.operators.Propagation((48, 48), **optics)(wave)) ** 2)
    >>> phase = np.angle(jp.optics.reconstruct(counts, **optics).x)
    >>> round(float(phase[24, 24] - phase[0, 0]), 1)
    0.5
    """
    stated = as_detector(detector)
    taken_by = functools.partial(normalized, intensities, flat, missing, noise)
    images = taken_by(stated)
    planes, rows, columns = images.intensity.shape
    lengths: dict[str, Any] = {"wavelength": wavelength, "pixel": pixel}
    lengths["magnification"] = magnification
    # Images that are not periodic get a margin, which does the work of the band limit.
    optics = Propagation((rows, columns), np.atleast_1d(distances), **lengths, band_limit=False)
    _check_geometry(optics, planes)

    report = Progress("reconstruct", progress)
    findings = _findings(images, optics, refine, report)
    if stated.gain is None and noise is None and (quieter := _quieter(images, findings.optics)):
        images = taken_by(quieter)
        findings = _findings(images, optics, refine, report)
    (sign, optics, is_moved), solver = findings, _solver_for(images)
    problem = problem_of(images, optics)
    further = min(_FURTHER_STEPS, int(_FURTHER_PIXELS / problem.amplitude.size))
    steps = STEPS + (further if planes > 1 else 0)
    solver = _for_a_long_run(solver, sign).replace(prior=FieldOfView((rows, columns)))
    flat_wave = np.ones(problem.signal_shape, np.float32)
    result = solve(problem, solver, x0=flat_wave, max_steps=steps, tol=0)
    result = judged(problem, solver, result, images)
    report.finish(Status(int(result.status)).name)

    wave = np.asarray(result.x)[:rows, :columns] * math.sqrt(images.level)
    recipe = f"total variation, {_SAMPLES[sign]}" + ", planes refined" * is_moved
    # The state includes the margin, so a later run goes on from the wave alone.
    result = result.replace(x=jnp.asarray(wave), state=(), state_kind="", recipe=recipe)
    return Reconstruction(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)},
        distances=jnp.asarray(optics.distances),
        shifts=jnp.asarray(np.zeros((planes, 2)) if optics.shifts is None else optics.shifts),
        detector=images.detector,
        pixel=np.resize(np.asarray(pixel, float), 2) / magnification,
        wavelength=float(wavelength),
    )


def _check_geometry(optics: Propagation, planes: int) -> None:
    if (count := np.size(optics.distances)) != planes:
        raise ValueError(f"there are {planes} images but {count} distances; pass one for each.")
    width, size = fringe_width(optics), max(optics.shape)
    if width < 0.05:
        raise ValueError(
            f"over these distances a point spreads by {width:.2g} pixels, so the images show no "
            "phase; defocus further, or check that all lengths are in one unit."
        )
    widths = f"a point's fringes are {width:,.0f} pixels wide and the images {size:,}"
    if width > _WIDEST_FRINGES * size:
        raise ValueError(
            f"{widths}, so they show no detail; check that all lengths are in one unit."
        )
    if width > _WIDE_FRINGES * size:
        warn(f"{widths}, so they miss the finer detail.")


def _solver_for(images: Images) -> WaveSolver:
    return shipped().replace(noise=np.float32(images.noise / math.sqrt(len(images.intensity))))


def _trial_part(images: Images, optics: Propagation) -> Images:
    return busiest_part(images, int(np.clip(2 * fringe_width(optics), *_TRIAL_SIZES)))


def _cost(found: TrialRun, images: Images) -> float:
    return float(found.misfit + _PRICE_OF_ROUGHNESS * images.noise * found.roughness)


def _quieter(images: Images, optics: Propagation) -> Detector | None:
    """Fine fringes pass for noise, but a wave explains them. The detector without those."""
    found, planes = images.detector, len(images.intensity)
    if planes < 3 or (found.gain in (0, images.step) and not found.read_noise):
        return None
    shifts = np.zeros((planes, 2)) if optics.shifts is None else optics.shifts
    solver = shipped().replace(noise=np.float32(_SLIGHT * images.noise), sign=np.float32(0))
    problem = problem_of(_trial_part(images, optics), optics)
    misfit = trial(problem, solver, np.asarray(shifts, np.float32), np.bool_(False)).misfit
    # A wave has two numbers for each pixel, with which it can fit noise too.
    share = float(misfit) / (1 - 2 / planes) / images.noise**2
    scatter = float(variance(found, images.light))
    if min(share, 1) * scatter < _COUNTING * images.step * images.light:
        return found.replace(gain=images.step, read_noise=0.0)
    quieter = found.replace(gain=share * found.gain, read_noise=share**0.5 * found.read_noise)
    return quieter if 0 < share < _CLEARLY_QUIETER else None


def _findings(images: Images, optics: Propagation, refine: bool, report: Progress) -> _Findings:
    """What kind of sample it is, and where the planes are, from trials on a part of the images."""
    part, solver = _trial_part(images, optics), _solver_for(images)
    problem = problem_of(part, optics)
    unmoved = np.zeros((len(part.intensity), 2), np.float32)
    shifts = drifts(part, optics).astype(np.float32) if refine else unmoved

    def tried(sign: int, moves: bool) -> TrialRun:
        report.update(0, _SAMPLES[sign])
        start = shifts if moves else unmoved
        return trial(problem, solver.replace(sign=np.float32(sign)), start, np.bool_(moves))

    cost = functools.partial(_cost, images=images)
    trials = {sign: tried(sign, refine) for sign in _SAMPLES}
    sign = min((1, -1), key=lambda sign: cost(trials[sign]))
    grounded, plain = trials[sign], trials[0]
    # One image can be fitted with any misfit, so there only the roughness speaks.
    most_misfit = max(1.2 * images.noise**2, _MOST_MISFIT * float(plain.misfit))
    fits = len(unmoved) == 1 or grounded.misfit <= most_misfit
    sign = sign if fits and grounded.roughness <= _MOST_ROUGHNESS * plain.roughness else 0
    if not refine or cost(moved := trials[sign]) > _WORTH_MOVING * cost(tried(sign, False)):
        return _Findings(sign, optics, False)
    refined = optics.replace(distances=np.asarray(moved.distances), shifts=np.asarray(moved.shifts))
    return _Findings(sign, refined, True)


def _for_a_long_run(solver: WaveSolver, sign: int) -> WaveSolver:
    """The solver for this kind of sample, with one more entry in each schedule, which holds."""
    late = {"heat": 0.0} | ({} if sign else {"momentum": _LATE_MOMENTUM, "lam": _LATE_LAMBDA})

    def extended(name: str, values: Any, _: bool) -> Any:
        values = np.broadcast_to(values, STEPS)
        usual = np.median(values[STEPS // 2 :])
        return np.append(values, late.get(name, usual)).astype(np.float32)

    return map_schedules(extended, solver.replace(sign=np.float32(sign)))
