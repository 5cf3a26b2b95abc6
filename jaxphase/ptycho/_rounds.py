"""The main run. Between its rounds, held-out frames decide what to refine and when to stop."""

import enum
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxphase.ptycho import _depth, _probes, _slow
from jaxphase.ptycho._canvas import StageMap, fitted_stage
from jaxphase.ptycho._gauge import gauged, light_centre
from jaxphase.ptycho._rules import RULES
from jaxphase.ptycho._run import Misfits, Runner, visiting_order
from jaxphase.ptycho._solver import TRAINED_EPOCHS, Rates, ScanSolver
from jaxphase.ptycho._state import ScanState, at_rest
from jaxphase.ptycho._verdict import explained_share

_MOST_EPOCHS = 600
_FINAL_EPOCHS = 2
# Amplitudes cannot be fitted more closely than this in single precision.
_EXACT = 1e-10
# How many numbers each kind of unknown has for a frame. A smooth background has about 40 in all.
_UNKNOWNS = {"positions": 2.0, "gains": 1.0, "background": 5.0}


class Leg(enum.Enum):
    """Which part of a scan's run this is."""

    ONLY, COARSE, FINE = range(3)


class Choices(NamedTuple):
    """What the user has fixed. None leaves it to the held-out frames."""

    modes: int | None = None
    positions: bool | None = None
    gains: bool | None = None
    background: bool | None = None
    descan: bool | None = None
    drift: bool | None = None
    probe: bool = True
    slices: int | None = None


class Checkpoint(NamedTuple):
    """A state between rounds, with the rates that led to it and its held-out misfits."""

    state: ScanState
    rates: Rates
    misfits: Misfits

    @property
    def total(self) -> float:
        """The whole held-out misfit."""
        return float(np.nan_to_num(self.misfits.total.sum(), nan=np.inf))


def _slowed(rates: Rates, pace: float) -> Rates:
    names = "object", "probe", "drift", "descan", "thickness"
    return rates._replace(**{name: pace * bool(getattr(rates, name)) for name in names})


class Rounds:
    """One run. `best` is its answer at any time, also after an interrupt."""

    def __init__(
        self,
        runner: Runner,
        solver: ScanSolver,
        first: ScanState,
        rates: Rates,
        choices: Choices,
        rng: np.random.Generator,
        report: Callable[[list[float]], None],
    ) -> None:
        self._runner, self._choices, self._rng, self._report = runner, choices, rng, report
        self._length = solver.planned_steps() or TRAINED_EPOCHS
        self._has_prior = solver.prior is not None
        self._centre, self._first = light_centre(first.probe), np.array(first.positions, float)
        self._modes_tried, self._slices_tried = len(first.probe), len(first.object)
        self.blind = runner.source.blind_misfits(runner.split.held_out)
        self._dropped: set[str] = set()
        self._stage = np.eye(2)
        self._rates, self._stalls, self._is_opened, self._is_over = rates, 0, False, False
        self.latest, self.history, self.is_finished = first, list[float](), False
        self.best = Checkpoint(first, rates, Misfits(np.array([np.inf]), np.zeros(1)))

    def _advanced(
        self, state: ScanState, entries: range, rates: Rates, rows: np.ndarray
    ) -> ScanState:
        for k in entries:
            order = visiting_order(self._runner.source, rows, k == 0, self._rng)
            state, misfit = self._runner.epoch(state, order, k, rates, self._remember)
            self.history.append(misfit)
            self._report(self.history)
        return state

    def _remember(self, state: ScanState) -> None:
        self.latest = state

    def _judged(self, state: ScanState, rates: Rates) -> Checkpoint:
        state, misfits = self._runner.judged(state, rates)
        return Checkpoint(state, rates, misfits)

    def _misfits(self, state: ScanState) -> Misfits:
        return self._runner.misfits(state, self._runner.split.held_out)

    def tidied(self, state: ScanState) -> ScanState:
        """The state in the convention, with gains of mean 1. A prior or a held probe sets one."""
        gains = np.asarray(state.gains)
        level = np.exp(np.mean(np.log(gains[self._runner.split.seen])))
        if not self._choices.probe:
            return at_rest(state)
        # The drift belongs to the first mode as it is.
        probe, drift = np.asarray(state.probe), state.drift
        probe = (_probes.orthogonal(probe) if drift is None else probe) * np.sqrt(level)
        drift = None if drift is None else np.asarray(drift) * np.sqrt(level)
        state = at_rest(state._replace(gains=gains / level, probe=probe, drift=drift))
        return state if self._has_prior else gauged(self._runner.source.scan, state, self._centre)

    def consider(self, state: ScanState) -> None:
        """Take this state for the answer, if it predicts better."""
        if (point := self._judged(state, self.best.rates)).total < self.best.total:
            self.best = point

    def standing(self) -> dict[str, Any]:
        """All that the next round depends on, as plain data."""
        return {
            "latest": self.latest._asdict(),
            "rates": self._rates._asdict(),
            "best": [part._asdict() for part in self.best],
            "history": np.array(self.history),
            "counts": [
                self._stalls,
                self._modes_tried,
                self._is_opened,
                self._is_over,
                self.is_finished,
            ],
            "stage": self._stage,
            "slices tried": self._slices_tried,
            "dropped": sorted(self._dropped),
            "start": [self._centre, self._first],
            "rng": json.dumps(self._rng.bit_generator.state),
        }

    def restore(self, standing: dict[str, Any]) -> None:
        """The inverse of `standing`."""
        state, rates, misfits = standing["best"]
        self.best = Checkpoint(ScanState(**state), Rates(**rates), Misfits(**misfits))
        self.latest, self._rates = ScanState(**standing["latest"]), Rates(**standing["rates"])
        self.history, self._dropped = standing["history"].tolist(), set(standing["dropped"])
        self._stalls, self._modes_tried, self._is_opened, self._is_over, self.is_finished = (
            standing["counts"]
        )
        (self._centre, self._first), self._slices_tried = (
            standing["start"],
            standing["slices tried"],
        )
        self._stage, self._rng.bit_generator.state = standing["stage"], json.loads(standing["rng"])

    def skip_opening(self) -> None:
        """For a first state that is already an answer."""
        self._is_opened = True
        self.consider(self.latest)

    def run(
        self,
        epochs: int | None,
        between: Callable[[], None] = lambda: None,
        leg: Leg = Leg.ONLY,
    ) -> None:
        """Go on until the held-out frames gain no more, or the epochs are spent.

        Large frames are run in two legs, `COARSE` and `FINE`, and each ends at its first stall.
        """
        budget = _MOST_EPOCHS if epochs is None else epochs
        budget -= 0 if leg == Leg.COARSE else self._reserve(budget)
        between()
        while not self._is_over:
            self._round(budget - len(self.history), leg)
            self._is_over = self.is_finished or len(self.history) >= budget
            between()

    def _round(self, left: int, leg: Leg) -> None:
        half = self._length // 2
        is_opening, self._is_opened = half > 0 and not self._is_opened, True
        # A last round that must be short takes the calm end of the schedule.
        entries = range(half)[:left] if is_opening else range(half, self._length)[-left:]
        state = self._advanced(self.latest, entries, self._rates, self._runner.split.seen)
        before, point = self.best, self._judged(state, self._rates)
        self.best = min(before, point, key=lambda it: it.total)
        if len(entries) >= left:
            return
        if point.total < _EXACT * self._runner.split.held_out.size * state.background.size:
            self.is_finished = True
            return
        gain = before.total - point.total
        wanted = np.dot(RULES.least_progress, (point.misfits.excess, point.misfits.noise.sum()))
        if explained_share(point.misfits, self.blind) < RULES.well_explained_share:
            wanted /= 3
        elif leg != Leg.ONLY and gain < RULES.haste * wanted:
            self.is_finished = True
            return
        if not point.total < before.total + 5 * wanted:
            point = self.best
        if not np.isfinite(point.total):
            self.latest, rates, is_changed, gain = point.state, self._rates, False, 0.0
        else:
            is_quick = gain > 2 * point.misfits.excess and not is_opening
            self.latest, rates, is_changed = self._revised(
                point, is_quick, is_opening, gain < 3 * wanted
            )
        self._stalls += not (gain > wanted or is_changed)
        self.is_finished = self._stalls == 2
        # Smaller steps average the noise of the batches, and are safe where large ones are not.
        self._rates = _slowed(rates, 0.4**self._stalls)

    def _reserve(self, epochs: int) -> int:
        return min(_FINAL_EPOCHS, epochs // 10)

    def finish(self, epochs: int | None) -> None:
        """Give the solver the held-out frames too, now that they have judged it."""
        count = self._reserve(_MOST_EPOCHS if epochs is None else epochs)
        state, rates, _ = self.best
        rates = _slowed(rates, 0.6 * rates.object) if self.is_finished else rates
        rows = np.union1d(*self._runner.split)
        entries = range(max(1, self._length - count), max(1, self._length - count) + count)
        state = self._advanced(self.tidied(state), entries, rates, rows)
        if count and self._misfits(state).total.sum() <= self.best.total:
            self.best = self.best._replace(state=state)

    def _revised(
        self, point: Checkpoint, is_quick: bool, is_opening: bool, is_slowing: bool
    ) -> tuple[ScanState, Rates, bool]:
        """The state and rates for the next round, and whether that has new unknowns."""
        state, rates = point.state, point.rates
        if not is_opening:
            state = self.tidied(state)
        if is_quick:
            return state, rates, False
        is_changed = False
        # What a far field's object has not yet learned would pass for gains or a background.
        is_early = is_opening and self._runner.source.scan.kind != "fourier"
        for name in ("positions",) if is_early else _UNKNOWNS:
            if getattr(self._choices, name) is not None or name in self._dropped:
                continue
            if not getattr(rates, name):
                fitted = self._runner.refitted(state, [name])
                if self._is_worth(name, point.misfits, self._misfits(fitted)):
                    rates, is_changed = rates._replace(**{name: 1.0}), True
            elif name == "positions" and not is_opening and not self._is_stage_moving(state):
                unmoved = state._replace(positions=self._without_jitter(state))
                if self._misfits(unmoved).total.sum() <= point.total + self._chance(name):
                    state, rates = unmoved, rates._replace(positions=0.0)
                    self._dropped.add(name)
                    self._make_way(state, rates)
        if self._wanders(state, point.misfits):
            state = state._replace(descan=np.zeros(np.shape(state.positions), np.float32))
            return state, rates._replace(descan=1.0), True
        if not is_opening and self._drifts(state, point.misfits):
            state = state._replace(drift=np.zeros((2, *state.probe.shape[1:]), np.complex64))
            return state, rates._replace(drift=1.0), True
        if is_slowing and self._needs_slices(point):
            self._slices_tried = len(state.object) + 2
            return _depth.with_slices(state, self._slices_tried), rates, True
        # A pupil's modes would soak up errors that other unknowns explain better.
        if self._choices.modes is None and not (
            is_changed and self._runner.source.scan.kind == "fourier"
        ):
            state, has_more = self._with_useful_modes(state, rates, point.misfits, is_opening)
            is_changed |= has_more
        return state, rates, is_changed

    def _wanders(self, state: ScanState, misfits: Misfits) -> bool:
        source = self._runner.source
        if (
            source.scan.kind != "far"
            or self._choices.descan is not None
            or state.descan is not None
        ):
            return False
        gain, count = _slow.gain_of_descan(self._runner, state)
        by_chance = RULES.beyond_chance * count * source.noise.quantum / 4
        # What is left of any other fault gains a little from so many numbers.
        return (
            gain
            > RULES.worth_an_unknown * misfits.excess
            + by_chance
            + count / 4 * misfits.excess / len(misfits.total)
        )

    def _drifts(self, state: ScanState, misfits: Misfits) -> bool:
        if (
            self._runner.source.scan.kind == "fourier"
            or self._choices.drift is not None
            or state.drift is not None
        ):
            return False
        least = (
            RULES.worth_an_unknown * misfits.excess + RULES.least_progress[1] * misfits.noise.sum()
        )
        return _slow.gain_of_drift(self._runner, state) > least

    def _needs_slices(self, point: Checkpoint) -> bool:
        """Whether a thick object has settled with much left, and its last slices were a gain."""
        if point.state.gap is None or self._choices.slices is not None:
            return False
        is_full = self._slices_tried == len(self.best.state.object) <= _depth.MOST_SLICES - 2
        return is_full and explained_share(point.misfits, self.blind) < RULES.finely_sliced_share

    def _make_way(self, state: ScanState, rates: Rates) -> None:
        """Prefer this state, which has fewer unknowns, to one that fitted the held-out frames."""
        self.best = Checkpoint(state, rates, self._misfits(state))

    def _is_stage_moving(self, state: ScanState) -> bool:
        before, self._stage = self._stage, self._fitted_stage(state).matrix
        return bool(abs(self._stage - before).max() > RULES.still_stage)

    def _fitted_stage(self, state: ScanState) -> StageMap:
        rows = self._runner.split.seen
        return fitted_stage(self._first[rows], np.asarray(state.positions, float)[rows], np.eye(2))

    def _without_jitter(self, state: ScanState) -> np.ndarray:
        """The first positions, with only the move that they have made as a whole."""
        return self._fitted_stage(state)(self._first).astype(np.float32)

    def _chance(self, name: str) -> float:
        """By how much fitting these unknowns lowers a misfit that is only noise."""
        return (
            _UNKNOWNS[name]
            * len(self._runner.split.held_out)
            * self._runner.source.noise.quantum
            / 4
        )

    def _is_worth(self, name: str, without: Misfits, fitted: Misfits) -> bool:
        gain = without.total.sum() - fitted.total.sum()
        worth = RULES.worth_a_background if name == "background" else RULES.worth_an_unknown
        return bool(gain > max(worth * without.excess, RULES.beyond_chance * self._chance(name)))

    def _with_useful_modes(
        self, state: ScanState, rates: Rates, misfits: Misfits, is_opening: bool
    ) -> tuple[ScanState, bool]:
        """Drop the modes that held-out frames do not need, or add two if more might help."""
        probe = np.asarray(state.probe)
        probe = _probes.orthogonal(probe) if state.drift is None else probe
        shares = _probes.mode_shares(probe)
        count = int(np.sum(shares > 1e-8))
        allowed = self._misfits(state).total.sum() + 0.5 * RULES.worth_an_unknown * misfits.excess
        allowed += RULES.least_progress[1] * misfits.noise.sum()
        point_is_best = (
            misfits.total.sum() <= self.best.total + RULES.least_progress[1] * misfits.noise.sum()
        )
        while count > 1 and not is_opening:
            # Zeros in place of the dropped modes spare compiling for another shape.
            kept = (np.arange(len(probe)) < count - 1) / np.sqrt(shares[: count - 1].sum())
            fewer = probe * kept.astype(np.float32)[:, None, None]
            trial = at_rest(state._replace(probe=fewer))
            if self._misfits(trial).total.sum() > allowed:
                break
            state, count = trial, count - 1
            if point_is_best:
                self._make_way(state, rates)
        is_full = (
            count == self._modes_tried < RULES.most_modes and shares[count - 1] > RULES.strong_mode
        )
        if is_full and misfits.excess > RULES.worth_an_unknown * misfits.noise.sum():
            self._modes_tried = count + 2
            return at_rest(state._replace(probe=_probes.with_modes(probe[:count], count + 2))), True
        if count == 1 < len(probe):
            state = at_rest(state._replace(probe=np.asarray(state.probe)[:1]))
        return state, False
