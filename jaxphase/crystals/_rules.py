"""The thresholds by which attempts at a structure are made, compared and judged."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class CrystalRules:
    """`bench.twins` and `bench.structures` bear them out; `bench.rules` switches them off.

    An agreement is how well a map obeys a group, up to 1. A misfit is R1 of the unmerged
    reflections, and a handicap one model's misfit over another's, with a price on what it assumes.
    """

    least_agreement_to_build: float = 0.62
    # Under this a model may be in the wrong group, so one is built with no symmetry as well.
    least_agreement_to_trust: float = 0.8
    most_groups_built: int = 3
    # Atoms that obey a group this well, when all count alike, hide no lower symmetry.
    least_agreement_of_atoms: float = 0.93
    # And from this they may have it, since too little symmetry refines badly.
    least_agreement_to_ascend: float = 0.7
    most_subgroups_built: int = 4
    # A model that leaves less than this share of the held-out error has some atoms right.
    partly_right: float = 0.85
    # A subgroup's model is refined at length under the first handicap; under the second, its own
    # relatives are built.
    handicap_to_refine: float = 1.33
    handicap_to_follow: float = 1.18
    # A model with less symmetry has its misfit m counted as m (1 + price m).
    price_of_less_symmetry: float = 4.5
    # An element that the formula lacks must leave this share.
    worth_a_stranger: float = 0.7
    # A group is a runner-up if this factor on its misfit would make it the choice.
    close_call: float = 0.85
    # And one with a handicap under this leaves the choice open.
    toss_up: float = 1.1
    # A model needs this many times the evidence against a stated group.
    evidence_to_overturn: float = 3.0
    # Above this misfit, a model must stand against the twins that the intensities allow; above
    # half of it, if they look twinned.
    most_misfit_unchallenged: float = 0.15
    most_twins_tried: int = 3
    # Equal domains with more of their atoms only partly there may be one crystal's, superposed.
    most_partial_share_of_a_twin: float = 0.3
    # The outputs' share in the intensities from which a twin's run shares its readings. The rest is
    # the readings, which speed a run but draw it to the sum of the domains.
    trust_in_outputs: float = 0.8

    # A model passes if it leaves this share of the held-out error, by so many standard errors; or
    # the second share, by the second number. From the third share, or that number, it is ample.
    most_unexplained: float = 0.7
    least_significance: float = 3.5
    most_unexplained_if_sure: float = 0.78
    sure_significance: float = 9.0
    amply_unexplained: float = 0.55
    # An atom this many times as high as the typical one is heavy.
    heavy_height: float = 1.7
    # Atoms from this many times as high as carbon are given a shape while models are compared.
    shaped_height: float = 2.5
    # A twin law is taken up if it lowers the squared misfit of the intensities by this share.
    worth_a_domain: float = 0.06
    # The most that bonds may be too long or short in one direction, beyond so many standard errors.
    most_strain: float = 0.04
    significant_strain: float = 2.5
    # After this many attempts, and at the end, a map that obeys no group gets a model with none.
    doubting_attempt: int = 4
    # A map from a seed is worth a model if held-out reflections correlate so well.
    least_correlation_of_a_seed: float = 0.22


RULES = CrystalRules()
