"""The thresholds by which a hologram's priors are chosen, and its wave is judged."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class OpticsRules:
    """`bench.optics` and `bench.holograms` bear them out; `bench.rules` switches them off."""

    trial_size: int = 160
    held_out_share: float = 0.08
    block: int = 8
    weight_factor: float = 4.0
    # One sign is believed if it leaves under this share of the other's held-out error.
    clearly_less: float = 0.65
    # The most of that error which is put down to noise.
    most_noise: float = 0.9
    # In units of the noise, planes cost their misfit and this much of the wave's roughness.
    price_of_roughness: float = 0.4
    worth_moving: float = 0.92
    # Only a clear ground shows the focus, so doing without one costs this many times as much.
    for_no_ground: float = 1.15
    # Rings may change a distance by this factor, and are good to this share of it.
    reach: float = 1.15
    error_of_rings: float = 0.025
    # The held-out contrast's power that is left if the model holds; if the planes need no prior;
    # and if it predicts at all.
    holding: float = 0.25
    determined: float = 0.1
    predicting: float = 0.8
    # Readings count photons if a fit with slight priors leaves under this many times their noise.
    slight: float = 0.02
    counting: float = 1.4
    # A fit is close within this many times the noise, or if it leaves this share of that power.
    most_misfit: float = 2.0
    close: float = 0.05
    # The priors may leave this much more residual than the noise would.
    most_residual: float = 1.1


RULES = OpticsRules()
