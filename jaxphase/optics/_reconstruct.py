"""A wave from its images at some distances, with no settings."""

import dataclasses
import functools
import math
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxphase._detector.detector import Detector, as_detector
from jaxphase._run.result import Result
from jaxphase._util.messages import Progress, warn
from jaxphase._util.pytree import map_schedules
from jaxphase._util.status import Status
from jaxphase.operators import Propagation
from jaxphase.optics import _material, _verdict
from jaxphase.optics._choice import SIGNS, Bench, Choice, run
from jaxphase.optics._focus import CLEAR, focus_of_each
from jaxphase.optics._images import Images, fringe_width, normalized
from jaxphase.optics._result import Reconstruction
from jaxphase.optics._rules import RULES
from jaxphase.optics._solver import STEPS, WaveSolver

# Several planes say more of the coarse phase, but only to a long run. It has this many further
# steps, and at most this many pixels in them.
_FURTHER_STEPS, _FURTHER_PIXELS = 640, 1e8
_LATE_MOMENTUM, _LATE_LAMBDA = 0.98, 0.04
# In pixels, fringes this narrow show no phase, and these only the edges of it. In widths of the
# images, these lose detail, and these are a slip in the units.
_NO_FRINGES, _NARROW_FRINGES, _WIDE_FRINGES, _WIDEST_FRINGES = 0.05, 1.0, 4.0, 200.0
# Shifts from this many pixels on are a tilt, if a line leaves under this share of their power.
_LEAST_SHIFT, _STRAIGHT = 0.3, 0.03
_TILTED = "The beam is tilted against the stage. x includes that tilt, and result.phase does not."
_SAMPLES = None, "delay", "advance", "absorbing", "any"
_EDGES_ONLY = (
    "A point spreads by under a pixel, so the images show only the edges of the phase, and little "
    "of its size. For a sample of one material, give delta_beta."
)
_AGAINST_THE_BEAM = "For such a sample the distances count against the beam, so they are negated."
_MAYBE_AGAINST = (
    "The sample advances the phase, or else the distances count against the beam; to say which, "
    "give sample."
)


def reconstruct(
    intensities: ArrayLike,
    distances: ArrayLike | None,
    *,
    wavelength: float,
    pixel: ArrayLike,
    magnification: float = 1.0,
    flat: ArrayLike | None = None,
    missing: ArrayLike | None = None,
    noise: ArrayLike | Literal["poisson"] | None = None,
    detector: Detector | None = None,
    sample: Literal["delay", "advance", "absorbing", "any"] | None = None,
    delta_beta: float | None = None,
    refine: bool = True,
    progress: bool = False,
) -> Reconstruction:
    """Recover the wave at distance 0 from one in-line hologram, or from several defocused images.

    Each plane is divided by its mean, so exposures may differ. The wave has a mean intensity of
    about 1; with a flat field, it is the sample's transmission.

    Args:
        intensities: one image, or `(planes, rows, columns)`.
        distances: one for each plane, along the beam. All lengths are in one unit. With None, the
            focus is found.
        wavelength: in the medium.
        pixel: the size of the detector's pixels, or of their image in a microscope.
        magnification: that of a diverging beam, as for `operators.Propagation`.
        flat: an image with no sample, or one for each plane.
        missing: boolean, True where nothing was measured. A masked array's mask adds to it.
        noise: the standard deviation of the intensities, or "poisson". By default, the detector's.
        detector: what you know of it. The rest is found from the images.
        sample: what you know. On clear ground it may be a "delay" or an "advance" of the phase, or
            "absorbing" with any phase. "any" assumes no clear ground. By default held-out pixels
            choose.
        delta_beta: for X-rays and one material, the ratio of its delta to its beta.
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
    _check_knowledge(sample, delta_beta)
    stated = as_detector(detector)
    taken_by = functools.partial(normalized, intensities, flat, missing, noise)
    images, report = taken_by(stated), Progress("reconstruct", progress)
    planes, rows, columns = images.intensity.shape
    lengths: dict[str, Any] = {"wavelength": wavelength, "pixel": pixel}
    # Images that are not periodic get a margin, which does the work of the band limit.
    optics = Propagation(
        (rows, columns), np.ones(planes), **lengths, magnification=magnification, band_limit=False
    )
    optics = optics.replace(
        distances=_focused(images, optics) if distances is None else np.atleast_1d(distances)
    )
    remarks = _remarks_on_geometry(optics, planes, delta_beta)
    optics = optics.replace(shifts=np.zeros((planes, 2)))

    bench = Bench(images, optics, report)
    is_moved = refine and delta_beta is None and not remarks and bench.refine(sample)
    if delta_beta is not None:
        result, phase, left = *_of_one_material(images, optics, delta_beta), None
    else:
        if stated.gain is None and noise is None and (quieter := bench.quieter()):
            bench = Bench(images := taken_by(quieter), bench.optics, report)
        if planes > 1 and sample in SIGNS and bench.sign() == (-SIGNS[sample], True):
            bench = Bench(
                images, bench.optics.replace(distances=-np.asarray(bench.optics.distances)), report
            )
            remarks.append(_AGAINST_THE_BEAM)
        optics, choice = bench.optics, bench.chosen("any" if _EDGES_ONLY in remarks else sample)
        remarks += [_MAYBE_AGAINST] * (planes > 1 and sample is None and choice.belief.sign < 0)
        result = _by_belief(images, optics, choice)
        result = result.replace(recipe=result.recipe + ", planes refined" * is_moved)
        phase, left = _material.unwrapped(np.asarray(result.x)), math.sqrt(choice.left)
        if (tilted := _with_tilt(np.asarray(result.x), optics)) is not None:
            result, optics, remarks = result.replace(x=tilted[0]), tilted[1], [*remarks, _TILTED]
    report.finish(Status(int(result.status)).name)

    # The state includes the margin, so a later run goes on from the wave alone.
    result = result.replace(
        x=jnp.asarray(result.x * math.sqrt(images.level)), state=(), state_kind=""
    )
    return Reconstruction(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)},
        distances=jnp.asarray(optics.distances),
        shifts=jnp.asarray(optics.shifts),
        detector=images.detector,
        pixel=np.resize(np.asarray(pixel, float), 2) / magnification,
        wavelength=float(wavelength),
        phase=phase,
        held_out=left,
        remarks=tuple(remarks),
    )


def _check_knowledge(sample: Any, delta_beta: Any) -> None:
    if sample not in _SAMPLES:
        raise ValueError(
            f"sample is {sample!r}; choose among {', '.join(map(repr, _SAMPLES[1:]))}."
        )
    if delta_beta is not None and not (np.ndim(delta_beta) == 0 and 0 < delta_beta < np.inf):
        raise ValueError(f"delta_beta is {delta_beta!r}; pass one positive number.")
    if delta_beta is not None and sample not in (None, "advance"):
        raise ValueError("delta_beta says that the sample absorbs and advances; drop sample.")


def _focused(images: Images, optics: Propagation) -> np.ndarray:
    distances, clearness = focus_of_each(images, optics)
    if len(unclear := np.flatnonzero(clearness < CLEAR)):
        raise ValueError(
            f"image {unclear[0]} has no clear focus: the sample may be too smooth, too thick or "
            "periodic. Give a rough distance."
        )
    return distances


def _remarks_on_geometry(optics: Propagation, planes: int, delta_beta: float | None) -> list[str]:
    if (count := np.size(optics.distances)) != planes:
        raise ValueError(f"there are {planes} images but {count} distances; pass one for each.")
    width, size = fringe_width(optics), max(optics.shape)
    if width < _NO_FRINGES and delta_beta is None:
        raise ValueError(
            f"over these distances a point spreads by {width:.2g} pixels, so the images show no "
            "phase; check that all lengths are in one unit, or for X-rays give delta_beta."
        )
    widths = f"a point's fringes are {width:,.0f} pixels wide and the images {size:,}"
    if width > _WIDEST_FRINGES * size:
        raise ValueError(
            f"{widths}, so they show no detail; check that all lengths are in one unit."
        )
    if width > _WIDE_FRINGES * size:
        warn(f"{widths}, so they miss the finer detail.")
    if width < _NARROW_FRINGES and delta_beta is None:
        warn(_EDGES_ONLY)
        return [_EDGES_ONLY]
    return []


def _of_one_material(
    images: Images, optics: Propagation, delta_beta: float
) -> tuple[Result, np.ndarray]:
    phase, misfit, steps = _material.phase_of(images, optics, delta_beta)
    wave = np.exp(phase * (1j + 1 / delta_beta)).astype(np.result_type(images.intensity, 1j))
    status = (
        Status.AMBIGUOUS
        if misfit < RULES.most_misfit * images.noise or len(images.intensity) == 1
        else Status.UNVERIFIED
    )
    recipe = f"one material, with a delta over beta of {delta_beta:g}"
    # With a flat field the level is known, and so is the phase that goes with it.
    phase = np.asarray(phase + delta_beta / 2 * math.log(images.level), np.float32)
    return _verdict.plain_result(wave, misfit, status, steps, recipe), phase


def _by_belief(images: Images, optics: Propagation, choice: Choice) -> Result:
    """The run on the whole images, with its verdict."""
    planes, rows, columns = images.intensity.shape
    solver = choice.belief.solver(images.noise / math.sqrt(planes), choice.weight)
    further = min(_FURTHER_STEPS, int(_FURTHER_PIXELS / images.intensity.size))
    # Where the model errs by more than the noise, a longer run would only fit that.
    steps = STEPS + further * (planes > 1 and choice.weight <= 1 and choice.left < RULES.close)
    found = run(images, optics, _for_a_long_run(solver) if steps > STEPS else solver, steps)
    result = _verdict.judged(images, optics, solver, found, steps, choice.left)
    recipe = f"total variation, {choice.belief.name}, weight {choice.weight:g}"
    return result.replace(x=np.asarray(result.x)[:rows, :columns], recipe=recipe)


def _with_tilt(wave: np.ndarray, optics: Propagation) -> tuple[np.ndarray, Propagation] | None:
    """Planes that shift in step with their distance show a tilt of the beam."""
    distances, shifts = np.asarray(optics.distances, float), np.asarray(optics.shifts, float)
    if len(np.unique(distances)) < 3 or abs(shifts).max() < _LEAST_SHIFT:
        return None
    slopes, offset = np.polyfit(distances, shifts, 1)
    rest = shifts - np.outer(distances, slopes)
    if np.sum((rest - offset) ** 2) > _STRAIGHT * np.sum((shifts - shifts.mean(0)) ** 2):
        return None
    frequencies = (
        slopes * np.resize(optics.pixel, 2) ** 2 / optics.wavelength / optics.magnification
    )
    ramp = np.exp(2j * np.pi * np.tensordot(frequencies, np.indices(wave.shape), 1))
    return (wave * ramp).astype(wave.dtype), optics.replace(shifts=rest)


def _for_a_long_run(solver: WaveSolver) -> WaveSolver:
    """The solver with one more entry in each schedule, which holds."""
    late = {"heat": 0.0} | (
        {} if solver.grounded else {"momentum": _LATE_MOMENTUM, "lam": _LATE_LAMBDA}
    )

    def extended(name: str, values: ArrayLike, _: bool) -> Any:
        values = np.broadcast_to(values, STEPS)
        usual = np.median(values[STEPS // 2 :])
        return np.append(values, late.get(name, usual)).astype(np.float32)

    return map_schedules(extended, solver)
