"""The first probe and the stage, chosen by short runs on the middle of the scan."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxphase._backend import parallel
from jaxphase.ptycho import _depth, _gauge, _probes
from jaxphase.ptycho._canvas import first_state, fitted_stage, round_canvas
from jaxphase.ptycho._depth import THIN, Depth
from jaxphase.ptycho._orientation import MIRROR, curl_free, parallax, square_symmetries, turn
from jaxphase.ptycho._rules import RULES
from jaxphase.ptycho._run import Misfits, Runner, split_frames, visiting_order
from jaxphase.ptycho._solver import Rates, pretrained
from jaxphase.ptycho._source import FrameSource
from jaxphase.ptycho._state import ScanState
from jaxphase.ptycho._verdict import explained_share

# A trial takes about this many samples, within these numbers of frames.
_TRIAL_SAMPLES, _TRIAL_FRAMES = 3 * 2**17, (78, 182)
_MOST_DIRECTIONS, _INNER_FRAMES = 65, 130
_LEADERS = 4
_SCALES, _LARGEST_SCALE = (0.8, 0.9, 1.11, 1.25), 1.5
# Widths of the beam, as shares of a frame; and radians of defocus at the rim of a pupil.
_WIDTHS, _BENDS = (0.07, 0.16, 0.3, 0.5), (1.5, 3.5, 6.0, 10.0)


class Guess(NamedTuple):
    """A stage's matrix, and a first probe by its kind and its one number (see `_probes`)."""

    matrix: np.ndarray
    optics: str
    size: float = 0.0
    depth: Depth = THIN


class GuessRun(NamedTuple):
    """How a short run from a guess ended."""

    guess: Guess
    state: ScanState
    misfits: Misfits
    explained: float

    @property
    def total(self) -> float:
        """The misfit of the held-out frames."""
        return float(np.nan_to_num(self.misfits.total.sum(), nan=np.inf))


class Opening(NamedTuple):
    """Where the main run begins."""

    guess: Guess
    probe: np.ndarray
    # Whether positions should be refined from the start.
    moves: bool
    # Whether the frames tell a thick object from its twin.
    is_ordered: bool = False


class Freedom(NamedTuple):
    """What calibration may change. With one slice, it looks for no depth."""

    finds_probe: bool
    finds_stage: bool
    may_move: bool
    slices: int | None


def first_probe(source: FrameSource, guess: Guess) -> np.ndarray:
    """The probe that a guess stands for. One that the frames suggest is that in mid-depth."""
    if guess.optics == "given":
        assert source.scan.probe is not None
        return _probes.at_level(source, source.scan.probe)
    if guess.optics == "near field":
        return _probes.near_probe(source)
    makers = {
        "lens": _probes.lens_probe,
        "pinhole": _probes.pinhole_probe,
        "pupil": _probes.pupil_probe,
    }
    probe = makers[guess.optics](source, guess.size)
    return (
        probe
        if guess.depth == THIN
        else _probes.propagated(source, probe, -guess.depth.thickness / 2)
    )


def plain_guess(source: FrameSource) -> Guess:
    """The stage as it was stated, and the given probe or one with no defocus."""
    scan = source.scan
    optics = {"far": "lens", "near": "near field", "fourier": "pupil"}[scan.kind]
    return Guess(np.eye(2), optics if scan.probe is None else "given")


def _without_twin(guess: Guess) -> Guess:
    """Half a turn of the stage, with the conjugate probe and object, gives the same frames.

    Of the two, this is the one whose stage is nearer to the stated one.
    """
    (a, b), (c, d) = guess.matrix
    is_mirrored = a * d < b * c
    is_nearer = (a - d + 0.5 * (b + c) if is_mirrored else a + d + 0.01 * (c - b)) > 0
    if is_nearer or guess.optics in ("given", "near field"):
        return guess
    size = guess.size * (1 if guess.optics == "pinhole" else -1)
    return guess._replace(matrix=-guess.matrix, size=size)


def _scaled(guess: Guess, factor: float) -> Guess:
    """A stage of another scale, with the defocus that gives the same parallax."""
    size = guess.size * factor ** {"lens": 1, "pupil": -1}.get(guess.optics, 0)
    return guess._replace(matrix=guess.matrix * factor, size=size)


def _squared_up(matrix: np.ndarray) -> np.ndarray:
    return min(square_symmetries(), key=lambda square: np.linalg.norm(square - matrix))


class Trials:
    """Runs guesses on the frames in the middle of the scan, and remembers how they did."""

    def __init__(
        self,
        source: FrameSource,
        barred: np.ndarray,
        report: Callable[[str], None],
        depth: Depth,
        moves_probe: bool,
    ) -> None:
        scan = source.scan
        self.source, self._report, self.depth = source, report, depth
        self.done: list[GuessRun] = []
        rows = np.setdiff1d(source.usable, barred)
        if len(rows) < 2 * _TRIAL_FRAMES[0]:
            # A small scan has no frames to spare, so the same ones are held out.
            rows = source.usable
        self._middle = np.zeros(2) if scan.kind == "fourier" else _densest(scan.positions[rows])
        radii = np.hypot(*(scan.positions[rows] - self._middle).T)
        count = int(np.clip(_TRIAL_SAMPLES // np.prod(scan.frame_shape), *_TRIAL_FRAMES))
        count = _MOST_DIRECTIONS if scan.kind == "fourier" else count
        self.rows = np.sort(rows[np.argsort(radii)[:count]])
        self.inner_rows = np.sort(rows[np.argsort(radii)[: min(count, _INNER_FRAMES)]])
        self._canvas = round_canvas(scan, _LARGEST_SCALE * np.sort(radii)[:count].max())
        split = split_frames(source, self.rows)
        self._runner = Runner(source, split, pretrained(scan.kind), self._canvas.view)
        # LEDs are never equally bright, and a dark field's background is much of its light.
        self._rates = Rates(
            probe=float(moves_probe),
            descan=float(source.descan is not None),
            gains=float(scan.kind == "fourier"),
            background=float(scan.kind == "fourier"),
        )
        self._blind = source.blind_misfits(split.held_out)

    @property
    def best(self) -> GuessRun:
        """The trial whose held-out frames fit best."""
        return min(self.done, key=lambda trial: trial.total)

    def _advanced(self, guess: Guess, state: ScanState, epochs: range, rates: Rates) -> GuessRun:
        runner, rng = self._runner, np.random.default_rng(epochs.start)
        for k in epochs:
            order = visiting_order(self.source, runner.split.seen, k == 0, rng)
            state = runner.epoch(state, order, k, rates)[0]
        state, misfits = runner.judged(state, rates)
        return GuessRun(guess, state, misfits, explained_share(misfits, self._blind))

    def run(self, guess: Guess, probe: np.ndarray | None = None) -> GuessRun:
        """One trial, from the guess's probe or from this one."""
        scan = self.source.scan
        corners = self._canvas.corners((scan.positions - self._middle) @ guess.matrix.T, scan.unit)
        probe = first_probe(self.source, guess) if probe is None else probe
        state = first_state(self.source, self._canvas, probe, corners, guess.depth)
        return self._advanced(guess, state, range(RULES.trial_epochs), self._rates)

    def add(self, guesses: Iterable[Guess]) -> None:
        """Try those that are new, on all cores."""
        new: list[Guess] = []
        for guess in map(_without_twin, guesses):
            guess = guess._replace(depth=self.depth)
            known = [trial.guess for trial in self.done] + new
            if not any(_is_same(guess, other) for other in known):
                new.append(guess)
        self._report(f"calibrating, {len(self.done) + len(new)} trials")
        self.done += parallel.map_on_threads(lambda guess, _: self.run(guess), new)

    def carried_on(self, trial: GuessRun, moves: bool) -> GuessRun:
        """The trial after more epochs, in which positions may be refined."""
        epochs = range(RULES.trial_epochs, RULES.trial_epochs + RULES.settling_epochs)
        rates = self._rates._replace(positions=float(moves), thickness=1.0)
        return self._advanced(trial.guess, trial.state, epochs, rates)

    def asks_for_depth(self, trial: GuessRun, is_sure: bool) -> tuple[float, float] | None:
        """See `_depth.asked_for`."""
        return _depth.asked_for(self.source, trial.state, self._runner.split.seen, is_sure)

    def fitted_matrix(self, trial: GuessRun) -> np.ndarray:
        """The stage that the trial's positions have moved to."""
        scan, rows = self.source.scan, self._runner.split.seen
        moved = np.asarray(trial.state.positions, float)[rows] * scan.unit
        return fitted_stage(scan.positions[rows], moved, trial.guess.matrix).matrix


def _densest(positions: np.ndarray) -> np.ndarray:
    """The middle of the scan; or if nothing was scanned there, the position that is nearest."""
    middle = positions.mean(0)
    radii = np.sort(np.hypot(*(positions - middle).T))
    if radii[0] < 0.5 * radii[min(len(radii) - 1, _TRIAL_FRAMES[0])]:
        return middle
    return positions[np.argmin(np.hypot(*(positions - middle).T))]


def _is_same(first: Guess, second: Guess) -> bool:
    return (
        first.optics == second.optics
        and np.allclose(first.matrix, second.matrix, rtol=0, atol=0.02)
        and abs(first.size - second.size) <= 0.04 * abs(first.size)
    )


def _ladder(source: FrameSource) -> list[tuple[str, float]]:
    """First probes over the range that a frame can hold."""
    scan, n = source.scan, min(source.scan.frame_shape)
    if scan.kind == "near":
        return [("near field", 0.0)]
    if scan.aperture is not None:
        unit = (scan.unit.mean() / scan.aperture) ** 2 / np.pi
        return [("pupil", bend * unit) for bend in (0, *_BENDS, *np.negative(_BENDS))]
    squares = np.sum(_probes.beam_frequencies(source.mean) ** 2, 0)
    band = 2 * np.sqrt(2 * np.average(squares, weights=source.mean**2)) + 1 / n
    lenses = [("lens", width * n / band) for width in (0, *_WIDTHS, *np.negative(_WIDTHS))]
    return lenses + [("pinhole", width * n) for width in _WIDTHS[1:]]


def _first_guesses(trials: Trials) -> tuple[list[Guess], list[np.ndarray]]:
    """What the frames themselves suggest, and the orientations that are worth other probes."""
    source, rows = trials.source, trials.inner_rows
    if source.scan.kind == "fourier":
        bright = rows[source.levels[rows] > 0.3 * source.levels.max()]
        rows = bright if len(bright) >= 5 else rows
    orientation, rate = parallax(source, rows)
    if source.scan.kind == "near":
        scale = float(np.clip(rate, 1 / _LARGEST_SCALE, _LARGEST_SCALE))
        return [Guess(scale * orientation, "near field")], [orientation]
    if source.scan.kind == "fourier":
        return [Guess(orientation, "pupil", rate)], [_squared_up(orientation)]
    turned = curl_free(source, rows)
    pinhole = _probes.likeliest_pinhole(source)
    guesses = [Guess(orientation, "lens", 1 / rate), Guess(turned[0], "pinhole", pinhole)]
    return guesses, [*turned, orientation]


def _search(trials: Trials, finds_probe: bool, finds_stage: bool) -> None:
    """Try the likely guesses, and ever wider ones for as long as none is plausible."""
    source, identity = trials.source, np.eye(2)
    plain = plain_guess(source)
    if plain.optics == "given" or not finds_probe:
        trials.add([plain])
        if trials.best.explained >= RULES.excellent_share:
            return
    likely, orientations = _first_guesses(trials)
    squares = square_symmetries()
    if plain.optics == "given" or not finds_probe:
        if finds_stage:
            matrices = [likely[0].matrix, *orientations[:1]]
            trials.add(plain._replace(matrix=sign * m) for m in matrices for sign in (1, -1))
            if trials.best.explained < RULES.plausible_share:
                trials.add(plain._replace(matrix=matrix) for matrix in squares)
        if trials.best.explained >= 0.5 * RULES.plausible_share or not finds_probe:
            return
    if not finds_stage:
        likely = [_without_twin(guess)._replace(matrix=identity) for guess in likely]
        orientations, squares = [], []
    plainer = likely[0]._replace(matrix=_squared_up(likely[0].matrix))
    trials.add([*likely, plainer, likely[-1]._replace(matrix=identity)])
    if trials.best.explained < RULES.plausible_share:
        leader = trials.best.guess
        probes = {(guess.optics, guess.size) for guess in (leader, likely[-1])}
        matrices = [identity, *orientations] + squares * (source.scan.kind != "far")
        trials.add(Guess(matrix, *probe) for matrix in matrices for probe in sorted(probes))
    ladder = _ladder(source)
    for matrix in [trials.best.guess.matrix, *orientations[:1], identity]:
        if trials.best.explained < RULES.plausible_share:
            trials.add(Guess(matrix, *probe) for probe in ladder)
    if finds_stage and trials.best.explained < 0.6 * RULES.plausible_share:
        angles = np.arange(0, 2 if source.scan.kind == "near" else 1, 1 / 8) * np.pi
        turns = [turn(angle) @ flip for angle in angles for flip in (identity, MIRROR)]
        trials.add(trials.best.guess._replace(matrix=matrix) for matrix in turns)


def _with_learned_probes(trials: Trials) -> None:
    """A faint object shows only with the right probe, so the best trials restart from theirs."""
    for _ in range(RULES.probe_restarts):
        if trials.best.explained < 0.6 * RULES.plausible_share:
            leaders = sorted(trials.done, key=lambda trial: trial.total)[:_LEADERS]
            runs = _side_by_side(trials, [(it.guess, np.asarray(it.state.probe)) for it in leaders])
            trials.done = parallel.map_on_threads(
                lambda it, _: trials.run(it.guess, np.asarray(it.state.probe)), runs
            )


def _polish(trials: Trials, finds_probe: bool, finds_stage: bool) -> None:
    """Move the best guess's probe, angle and scale for as long as that clearly helps."""
    for _ in range(RULES.polishing_rounds):
        leader = trials.best
        if not 0 < leader.explained < RULES.excellent_share:
            return
        guess, nearby = leader.guess, []
        if finds_probe and guess.size:
            nearby += [guess._replace(size=guess.size * factor) for factor in (0.8, 1.25)]
        if finds_stage:
            nearby += [_scaled(guess, factor) for factor in _SCALES]
            nearby += [guess._replace(matrix=turn(angle) @ guess.matrix) for angle in (-0.1, 0.1)]
        trials.add(g for g in nearby if np.linalg.norm(g.matrix, 2) <= _LARGEST_SCALE)
        if trials.best.misfits.excess > RULES.clearly_less_excess * leader.misfits.excess:
            return


def _is_clearly_better(trial: GuessRun, other: GuessRun) -> bool:
    margin = (
        1 - RULES.clearly_less_excess
    ) * other.misfits.excess + 0.01 * other.misfits.noise.sum()
    return bool(trial.total < other.total - margin)


def _side_by_side(
    trials: Trials, starts: list[tuple[Guess, Any]], moves: bool = False
) -> list[GuessRun]:
    """A longer run from each guess and probe."""
    return parallel.map_on_threads(lambda it, _: trials.carried_on(trials.run(*it), moves), starts)


def _settled(trials: Trials) -> GuessRun:
    """The best trial, with the stage that its positions move to, or a plainer one if as good."""
    best = trials.best
    for _ in range(RULES.stage_fits):
        moved = trials.carried_on(best, True)
        matrix = trials.fitted_matrix(moved)
        if not np.isfinite(moved.total) or abs(matrix - best.guess.matrix).max() < 0.004:
            break
        best = trials.run(best.guess._replace(matrix=matrix), np.asarray(moved.state.probe))
    return _plainest(trials, best)


def _plainest(trials: Trials, best: GuessRun) -> GuessRun:
    """A mere swap or flip, or a mere rotation, unless the held-out frames prefer this stage."""
    left, scales, right = np.linalg.svd(best.guess.matrix)
    guess, probe = _scaled(best.guess, scales.prod() ** -0.5), np.asarray(best.state.probe)
    square = _squared_up(best.guess.matrix)
    matrices = [square] * bool(abs(square - best.guess.matrix).max() < 0.3)
    matrices += [left @ right] * bool(abs(square - left @ right).max() > 0.02)
    starts: list[tuple[Guess, Any]] = [
        (guess._replace(matrix=matrix), probe) for matrix in matrices
    ]
    if not starts or np.array_equal(square, best.guess.matrix):
        return best
    if abs(scales - 1).max() > 0.03:
        starts += [(guess, None) for guess, _ in starts[:1]]
    runs = _side_by_side(trials, [*starts, (best.guess, probe)])
    # A probe and a scale can stand in for one another, until both have had time to settle.
    for _ in range(2):
        if not all(_is_clearly_better(runs[-1], run) for run in runs[:-1]):
            break
        runs = _side_by_side(trials, [(run.guess, np.asarray(run.state.probe)) for run in runs])
    least = min(runs, key=lambda run: run.total)
    # A small probe hardly shows a rotation, so one that its centres of mass show needs no margin.
    is_turned = abs(square - left @ right).max() > RULES.plain_turn
    runs = [run for run in runs if run is least or not (is_turned and run.guess.matrix is square)]
    return next(run for run in runs if not _is_clearly_better(least, run))


def _deepened(
    trials: Trials, end: GuessRun, slices: int | None, finds_stage: bool
) -> tuple[GuessRun, bool]:
    """A thick object in place of this thin one, if the frames ask for that and gain from it."""
    source, probe = trials.source, np.asarray(end.state.probe)
    if not np.isfinite(end.total) or (asked := trials.asks_for_depth(end, bool(slices))) is None:
        return end, False
    depth, starts = _depth.sliced(source, asked[1] - asked[0], slices), []
    # Depth also passes for a wrong scale of the stage.
    square = _squared_up(end.guess.matrix)
    matrix = square if abs(square - end.guess.matrix).max() < 0.3 else end.guess.matrix
    for share in (1.0, 0.6):
        guess = end.guess._replace(
            matrix=matrix, depth=depth._replace(thickness=share * depth.thickness)
        )
        starts.append((guess, _probes.propagated(source, probe, share * asked[0])))
    thick, is_ordered = min(_side_by_side(trials, starts), key=lambda run: run.total), False
    if finds_stage and thick.total < end.total:
        thick, is_ordered = _or_its_twin(trials, thick)
    is_better = _is_clearly_better(thick, end) and thick.explained > 0.6 * RULES.plausible_share
    return (thick, is_ordered) if slices or is_better else (end, False)


def _or_its_twin(trials: Trials, thick: GuessRun) -> tuple[GuessRun, bool]:
    """A thick object or its twin, whose slices scatter in the other order; and if that showed."""
    probe, count = np.asarray(thick.state.probe), thick.guess.depth.slices
    thickness = float(thick.state.gap) * (count - 1)
    forward, backward = (
        thick.guess._replace(depth=Depth(it, count)) for it in (thickness, -thickness)
    )
    behind = _probes.propagated(trials.source, probe, thickness)
    runs = _side_by_side(trials, [(forward, probe), (backward, behind)])
    better, worse = min(runs, key=lambda it: it.total), max(runs, key=lambda it: it.total)
    if _is_clearly_better(better, worse):
        return better, True
    found = _gauge.sign_of_phase(trials.source.scan, runs[0].state)
    return runs[-1 if found and found[1] < 0 else 0], False


def calibrated(trials: Trials, freedom: Freedom) -> Opening:
    """The probe, the stage and the depth to begin with."""
    finds_probe, finds_stage, may_move, slices = freedom
    _search(trials, finds_probe, finds_stage)
    _polish(trials, finds_probe, finds_stage)
    _with_learned_probes(trials)
    best, source = _settled(trials) if finds_stage else trials.best, trials.source
    has_twin = finds_stage and source.scan.kind == "far" and best.guess.optics != "given"
    is_ordered = False
    if trials.depth != THIN and has_twin:
        best, is_ordered = _or_its_twin(trials, best)
    choices = [False, True] if may_move else [False]
    runs = parallel.map_on_threads(lambda moves, _: trials.carried_on(best, moves), choices)
    moves = _is_clearly_better(runs[-1], runs[0])
    end = runs[moves]
    if (
        trials.depth == THIN
        and slices != 1
        and source.scan.kind == "far"
        and (slices or end.explained < RULES.excellent_share)
    ):
        end, is_ordered = _deepened(trials, end, slices, has_twin)
        moves &= end.guess.depth == THIN
    guess = end.guess
    # A stage that is no mere swap or flip is known only roughly, until all positions have moved.
    moves |= may_move and not np.array_equal(guess.matrix, _squared_up(guess.matrix))
    if not np.isfinite(end.total):
        return Opening(guess, first_probe(source, guess), moves)
    if guess.depth != THIN:
        thickness = float(end.state.gap) * (guess.depth.slices - 1)
        guess = guess._replace(depth=guess.depth._replace(thickness=thickness))
    return Opening(guess, np.asarray(end.state.probe), moves, is_ordered)
