"""The thresholds of the verdict."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class VerdictRules:
    """`bench.trust` and `bench.measured` bear them out; `bench.rules verdict` switches them off.

    Distances are between signals of norm 1.
    """

    # How many standard errors the misfit's variance may be above the noise's, and limits on that.
    tolerated_errors: float = 2.8
    least_tolerated_excess: float = 1.25
    most_tolerated_excess: float = 3.0
    # An image this near its noise is believed once another run finds it too.
    confirmable_excess: float = 2.0
    # A residual above this is no better than chance, however often runs agree on it.
    chance_residual: float = 0.6
    # With more unknowns than values, a residual under this shows only that anything can be fitted.
    close_residual: float = 0.02

    # What a fit within the noise must gain over chance for each unknown, in nats, beyond naming
    # its position. Wrong signals reach the first, rarely the second, and almost never the third.
    plausible_evidence: float = 0.5
    convincing_evidence: float = 1.6
    decisive_evidence: float = 2.5
    # One wrong entry in K adds about 1 / K to the relative misfit, which must stand out from noise.
    most_misfit_per_entry: float = 0.7
    # The lags of the autocorrelation that a sparse answer must explain beyond its unknowns: the
    # least, and more for each unknown, which is less as the lags for each entry rise.
    least_surplus: float = 12.0
    lags_per_entry: tuple[float, float] = (1.7, 2.05)
    surplus_per_unknown: tuple[float, float] = (1.6, 0.3)
    # A surplus within this of what is needed is thin.
    thin_surplus: float = 16.0
    # With fewer lags, signals of a few distinct values often share their exact magnitudes.
    fewest_lags: int = 32

    # The most relative error that the noise may allow; and for a picture, beside its contrast.
    most_uncertainty: float = 0.15
    most_error_in_contrast: float = 0.35
    # The largest share of an answer's moves that the data may be blind to.
    most_slack: float = 0.05
    # With this share of entries near the noise, or this error, other answers may fit as well.
    most_marginal_entries: float = 0.2
    marginal_error: float = 0.08

    # How often to find an answer that the data do not determine, since a sparser one may yet turn
    # up; and one that they determine narrowly.
    finds_if_undetermined: int = 24
    finds_if_doubtful: int = 5
    # For an image, and for a sparse signal, whose search may favour one of its factorisations.
    finds_if_echoed: tuple[int, int] = 5, 16
    # A search may ask for more finds than these, in the hope of a better answer; the verdict not.
    most_confirmations: tuple[int, int] = 5, 12
    # The distance within which two answers are one, for exact data and for noisy ones.
    sparse_reach: tuple[float, float] = (0.015, 0.2)
    dense_reach: tuple[float, float] = (0.08, 0.17)
    # A rival's deviance is within this of the answer's, a likelihood ratio of 20. An answer with
    # a third more entries pays as much.
    rival_margin: float = 6.0
    price_of_entries: float = 20.0

    # An image is reproducible if another run correlates so well, and confirmed from the second.
    reproducing_agreement: float = 0.9
    confirming_agreement: float = 0.96
    # With no noise to compare with, a search ends at two fits within this distance.
    identical_distance: float = 0.005
    # A run repeats a noisy image within this distance and ratio of scores, and beyond the third it
    # disputes it. `bench.images` bears these out.
    repeating_distance: float = 0.5
    repeating_score: float = 1.08
    disputing_distance: float = 0.4

    # Mirrored entries are tried if the strongest has this share of the energy; below it they show
    # to first order. An answer is ambiguous if they are this many times its other uncertainty.
    least_share_to_mirror: float = 0.25
    most_doubt_from_mirrors: int = 3
    # A sparse rival differs by this much more than the noise explains.
    nearest_rival: float = 0.05
    # A part of a signal that could change its sign unseen matters from this share of the energy.
    least_free_part: float = 0.02
    # The share of the energy that a guess at a factor must promise, and the merit it must reach.
    promising_factor: float = 0.2
    likely_factor: float = 0.35
    # A signal that repeats a pulse has a neighbour within two sites of this share of its entries.
    least_paired_entries: float = 0.8
    # So many repeats of one inexact fit show a tail of small entries, and so many end the stage.
    repeats_to_tell_a_tail: int = 12
    repeats_to_end: int = 96


RULES = VerdictRules()
