"""The thresholds by which attempts at a structure are made and compared."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Rules:
    """`python -m bench.rules crystals` switches each rule off in turn.

    An agreement is how well a map obeys a group, up to 1. A misfit is a model's mean R1 over the
    reflections that it was refined against and those that were held out.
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
    # A change of group is followed up while it leaves this share of the misfit, or less.
    worth_following: float = 0.9
    # Less symmetry, or an element that the formula lacks, must leave this share.
    worth_less_symmetry: float = 0.7
    # A group is a runner-up if this factor on its misfit would make it the choice.
    close_call: float = 0.85
    # A model needs this many times the evidence against a stated group.
    evidence_to_overturn: float = 3.0
    # Above this misfit, a model must stand against the twins that the intensities allow.
    most_misfit_unchallenged: float = 0.15
    most_twins_tried: int = 3


RULES = Rules()
