"""The thresholds by which a scan is calibrated, refined and judged."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ScanRules:
    """`bench.instruments` and `bench.scans` bear them out; `bench.rules scans` switches them off.

    Shares that are explained are of the held-out frames' contrast. The excess is the misfit beyond
    the noise.
    """

    trial_epochs: int = 5
    settling_epochs: int = 7
    # From these explained shares no other optics are tried; and no other scale.
    plausible_share: float = 0.6
    excellent_share: float = 0.97
    # The stated stage, or a mere swap or flip, stays unless another leaves this share of excess.
    clearly_less_excess: float = 0.8
    # A stage that is turned by more radians than this needs no such margin.
    plain_turn: float = 0.06
    # How often the best guess is varied; restarted from its own probe; and given its fitted stage.
    polishing_rounds: int = 3
    probe_restarts: int = 2
    stage_fits: int = 4

    # A round must remove this share of the excess, and this share of the noise.
    least_progress: tuple[float, float] = 0.08, 0.002
    # The legs of a large scan need this many times as much.
    haste: float = 3.0
    # Until this share is explained, a third of that will do.
    well_explained_share: float = 0.9
    # A further kind of unknown must remove this share, and by this factor more than chance would.
    worth_an_unknown: float = 0.05
    beyond_chance: float = 3.0
    # The object and the modes soak up most of a background, so a smaller gain betrays one.
    worth_a_background: float = 0.02
    # The weakest mode's share of the light from which two more are tried, and the most that are.
    strong_mode: float = 0.07
    most_modes: int = 7
    # From this explained share on, no more slices are tried.
    finely_sliced_share: float = 0.98
    # Positions stay free while a round changes their stage by more than this.
    still_stage: float = 0.003

    # The share that an answer must explain. Most frames of a Fourier scan are dark fields, in which
    # a camera's noise and stray light leave more.
    enough_share: float = 0.7
    enough_of_a_fourier_scan: float = 0.6
    # Under this explained share, a far closer fit of the frames that were seen shows a false one.
    nearly_all: float = 0.93
    # The stated positions must leave at most this share of the excess that shuffled ones leave.
    most_of_chance: float = 0.6
    # What an object predicts must stand this many standard deviations above the noise.
    least_significance: float = 6.0


RULES = ScanRules()
