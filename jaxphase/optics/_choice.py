"""What to assume of a sample, and how firmly: chosen by pixels that trial runs do not see.

Measured samples are not quite thin. They scatter light out of the camera's reach and focus it, so
their modulus exceeds the ground's, and the model errs by far more than the noise. Hence the soft
beliefs, and a weight that may be many times the noise.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxphase._backend import kept, parallel
from jaxphase._detector.detector import Detector, variance
from jaxphase._util.messages import Progress
from jaxphase.operators import Propagation
from jaxphase.optics._calibration import TrialRun, drifts, trial
from jaxphase.optics._focus import CLEAR, focus_of_each
from jaxphase.optics._images import Images, binned, busiest_part, fringe_width, problem_of
from jaxphase.optics._rules import RULES
from jaxphase.optics._solver import STEPS, Belief

ANY = Belief("no clear ground", grounded=0)
_SOFT = {"bound": 0.5, "mixing": 0.0}
ABSORBING = Belief("clear ground, absorbing", **_SOFT)  # type: ignore[arg-type]
THIN = {1: Belief("clear ground, phase delay", 1), -1: Belief("clear ground, phase advance", -1)}
THICK = {
    sign: it._replace(name=f"{it.name}, held softly", wrong_sign=0.3, **_SOFT)  # type: ignore[arg-type]
    for sign, it in THIN.items()
}
SIGNS = {"delay": 1, "advance": -1}


class Choice(NamedTuple):
    """A belief, its weight over the noise, and the share of held-out power that they leave."""

    belief: Belief
    weight: float
    left: float


def run(
    images: Images,
    optics: Propagation,
    solver: object,
    steps: int = STEPS,
    *,
    moves: bool = False,
    hidden: np.ndarray | None = None,
) -> TrialRun:
    """On the host, with errors of the images' shape."""
    problem = problem_of(
        images if hidden is None else images._replace(missing=images.missing | hidden), optics
    )
    window = np.s_[:, : images.intensity.shape[1], : images.intensity.shape[2]]
    amplitude = np.zeros(problem.amplitude.shape, problem.amplitude.dtype)
    amplitude[window] = np.sqrt(images.intensity)
    found = jax.device_get(
        kept.call(trial, problem, solver, amplitude, np.int32(steps), static=(moves,))
    )
    return found._replace(errors=found.errors[window])


class Bench:
    """Trials on the busiest part of the images, which is binned if the fringes are very wide."""

    def __init__(self, images: Images, optics: Propagation, report: Progress) -> None:
        size, self._report = RULES.trial_size, report
        most = max(1, min(images.intensity.shape[1:]) // size)
        self._factor = int(
            np.clip(math.ceil(math.sqrt(fringe_width(optics) / (2 * size))), 1, most)
        )
        self._whole, self.optics = images, optics
        self._part = busiest_part(binned(images, self._factor), size)
        planes, rows, columns = self._part.intensity.shape
        draws = np.random.default_rng(0).random(
            (planes, rows // RULES.block + 1, columns // RULES.block + 1)
        )
        blocks = draws < np.quantile(draws, RULES.held_out_share)
        blocks = blocks.repeat(RULES.block, 1).repeat(RULES.block, 2)[:, :rows, :columns]
        self._hidden, self._noise = blocks & ~self._part.missing, images.noise / math.sqrt(planes)
        amplitude = np.sqrt(self._part.intensity)
        self._contrast = float(np.mean((amplitude[self._hidden] - amplitude.mean()) ** 2)) + 1e-20
        self._floor = self._part.noise**2 / self._contrast
        self._tried: dict[Propagation, dict[tuple[Belief, float], float]] = {}

    @property
    def _left(self) -> dict[tuple[Belief, float], float]:
        return self._tried.setdefault(self.optics, {})

    def _run(
        self, belief: Belief, weight: float, optics: Propagation | None = None, **options: object
    ) -> TrialRun:
        optics = optics or self.optics
        coarse = optics.replace(
            pixel=np.asarray(optics.pixel) * self._factor,
            shifts=np.asarray(optics.shifts) / self._factor,
        )
        return run(self._part, coarse, belief.solver(self._noise, weight), **options)  # type: ignore[arg-type]

    def _misfit(self, found: TrialRun) -> float:
        return float(found.errors[~self._part.missing].mean())

    def best(self, beliefs: Iterable[Belief], weights: Iterable[float] = (1.0,)) -> Choice:
        """That which best predicts the held-out pixels."""
        pairs = [(belief, weight) for belief in beliefs for weight in weights]
        new = [pair for pair in pairs if pair not in self._left]
        self._report.update(0, pairs[0][0].name)
        runs = parallel.map_on_threads(lambda pair, _: self._run(*pair, hidden=self._hidden), new)
        for pair, found in zip(new, runs, strict=True):
            self._left[pair] = float(
                np.nan_to_num(found.errors[self._hidden].mean() / self._contrast, nan=np.inf)
            )
        return Choice(*(pair := min(pairs, key=self._left.__getitem__)), self._left[pair])

    def chosen(self, sample: str | None) -> Choice:
        """Among the beliefs that suit what the user knows."""
        if sample in ("any", "absorbing"):
            beliefs = (
                [ANY]
                if sample == "any"
                else [ABSORBING, THIN[1]._replace(name=ABSORBING.name, sign=0)]
            )
        elif sample is not None:
            beliefs = [THIN[SIGNS[sample]], THICK[SIGNS[sample]]]
        elif self._is_determined():
            # A clear ground gives the coarse phase, so it wins unless it is clearly false.
            free, sign = self.best([ANY]), self.sign()[0]
            is_false = free.left < RULES.clearly_less * self.best([THIN[sign]]).left
            return free if is_false else self.best([THIN[sign], THICK[sign]])
        else:
            beliefs = self._likeliest()
        first, factor = self.best(beliefs), RULES.weight_factor
        choice = self.best(beliefs, (1.0, factor))
        if choice.left > RULES.predicting:
            return first
        further = factor**2 if choice.weight > 1 else 1 / factor
        return self.best([choice.belief], (choice.weight, further))

    def _is_determined(self) -> bool:
        """Whether the planes predict each other. A false or heavy prior only bends the phase."""
        return (
            len(self._part.intensity) > 2 and self.best([ANY]).left - self._floor < RULES.determined
        )

    def _likeliest(self) -> list[Belief]:
        """Held-out pixels hardly show the coarse phase, which a sign that is clear gives."""
        sign, is_clear = self.sign()
        signed = [THIN[sign], THICK[sign]]
        if is_clear and len(self._part.intensity) == 1:
            return signed
        self.best([*signed, ANY, ABSORBING])
        leader = signed if is_clear else [ANY]
        for rival in [ANY], signed, [ABSORBING]:
            if self._is_clearly_less(self.best(rival).left, self.best(leader).left):
                leader = rival
        return leader

    def sign(self) -> tuple[int, bool]:
        """That of the phase which predicts better, and whether it does so clearly."""
        sign = self.best(THICK.values()).belief.sign
        return sign, self._is_clearly_less(*(self._left[THICK[it], 1.0] for it in (sign, -sign)))

    def _is_clearly_less(self, left: float, other: float) -> bool:
        """Beyond the noise, which no belief can predict."""
        floor = min(self._floor, RULES.most_noise * left)
        return left - floor < RULES.clearly_less * (other - floor)

    def refine(self, sample: str | None) -> bool:
        """Move the planes, if their rings or the misfit clearly ask for it. Whether they moved."""
        stated, (ringed, is_focused) = self.optics, self._by_rings()
        is_single = len(ringed) == 1
        if is_single:
            if not np.array_equal(ringed, stated.distances):
                self.optics = stated.replace(distances=ringed)
            # The misfit knows better than the rings only where the model holds.
            if (
                is_focused
                and self.best([THIN[sign := self.sign()[0]], THICK[sign]]).left > RULES.holding
            ):
                return self.optics is not stated
        start = stated.replace(
            distances=ringed, shifts=drifts(busiest_part(self._whole, 320), stated)
        )
        signs = [SIGNS[sample]] if sample in SIGNS else [] if sample == "any" else THIN
        beliefs = [THIN[sign] for sign in signs] + [ANY] * (not (is_single and signs))
        runs = parallel.map_on_threads(lambda it, _: self._run(it, 1.0, start, moves=True), beliefs)
        prices = [1 if belief.grounded else RULES.for_no_ground for belief in beliefs]
        best = int(np.argmin(np.multiply(prices, [self._cost(it) for it in runs])))
        moved, still = runs[best], self._run(beliefs[best], 1.0)
        # A distance that the rings have changed is not the user's, and needs no margin.
        margin = RULES.worth_moving if self.optics is stated else 1
        if self._cost(moved) < margin * self._cost(still):
            # The wave lies as in the image that is in focus, or else as in the first.
            shifts = (moved.shifts - moved.shifts[np.argmax(ringed == 0)]) * self._factor
            self.optics = stated.replace(distances=moved.distances, shifts=shifts)
        return self.optics is not stated

    def _by_rings(self) -> tuple[np.ndarray, bool]:
        """The distances that each plane's rings ask for, and whether all of those are clear."""
        stated = np.array(self.optics.distances, float)
        found, clearness = focus_of_each(self._whole, self.optics, RULES.reach)
        is_moved = (clearness > CLEAR) & (
            abs(found - abs(stated)) > RULES.error_of_rings * abs(stated)
        )
        return np.where(is_moved, np.copysign(found, stated), stated), bool(
            np.all(clearness > CLEAR)
        )

    def _cost(self, found: TrialRun) -> float:
        return self._misfit(found) + RULES.price_of_roughness * self._part.noise * float(
            found.roughness
        )

    def quieter(self) -> Detector | None:
        """Fine fringes pass for noise, but a wave explains them. The detector without those."""
        images, planes = self._whole, len(self._part.intensity)
        found = images.detector
        if planes < 3 or (found.gain in (0, images.step) and not found.read_noise):
            return None
        # A wave has two numbers for each pixel, with which it can fit noise too.
        share = self._misfit(self._run(ANY, RULES.slight)) / (1 - 2 / planes) / self._part.noise**2
        scatter = float(variance(found, images.light))
        if min(share, 1) * scatter < RULES.counting * images.step * images.light:
            return found.replace(gain=images.step, read_noise=0.0)
        quieter = found.replace(gain=share * found.gain, read_noise=share**0.5 * found.read_noise)
        return quieter if 0 < share < RULES.worth_moving else None
