"""The names in saved files. They are fixed: when code is renamed, only the right-hand sides move.

Each saved class name leads to its room and class, then its fields, as `saved` or `saved=attribute`.
"""

from typing import NamedTuple

_SOLVER = "trained_steps"
_RELAXED = "momentum reflection memory relaxation"
_LEARNED = f"{_SOLVER} prior {_RELAXED} jump width slope knee tail"
_RESULT = (
    "x residual solved status iterations restart_residuals _state=state _state_kind=state_kind "
    "recipe rivals agreement outliers uncertainty history history_steps trained_steps "
    "sure_entries has_l1"
)
_TABLE = {
    "Problem": "_problem.Problem amplitude missing noise _mask=mask _origin=origin _valid=valid "
    "_box=box sparsity real nonnegative centered operator shapes poisson estimate bound lattice",
    "Result": f"_run.Result {_RESULT}",
    "Reconstruction": f"optics.Reconstruction {_RESULT} distances shifts detector pixel wavelength "
    "phase held_out remarks",
    "Detector": "_detector.Detector dark gain read_noise saturation bad",
    "Hologram": "optics.Hologram phase intensity unevenness error efficiency",
    "ScanSolver": f"ptycho.ScanSolver {_SOLVER} prior object_step object_momentum object_damping "
    "object_steadiness probe_step probe_momentum probe_damping probe_steadiness bound "
    "coarse_boost fine_boost position_step descan_step drift_step depth_boost thickness_step",
    "ScanResult": "ptycho.ScanResult object probe positions history status message explained "
    "misfit calibration refined gains background illumination stated origin unit pixel "
    "held_out kind centered transfer resolution ring_correlation interrupted detector "
    "unfinished slices thickness descan drift axis wavelength distance",
    "Calibration": "ptycho.Calibration stage offset rotation mirrored scale optics "
    "defocus diameter sign",
    "Unrolled": "_run.Unrolled x objective valid trajectory state state_kind",
    "Spikes": "_spikes.Spikes positions amplitudes x residual solved status",
    "Learned": "_learn.Learned solver history",
    "Comparison": "_compare.Comparison labels problems rate rate_interval seconds "
    "seconds_interval compile_seconds",
    "Signal": "_problem.Signal box spectrum",
    "Spectrum": "_backend.Spectrum re im",
    "Fourier": "operators.Fourier transfer",
    "Masks": "operators.Masks masks",
    "STFT": "operators.STFT length size hop window padding",
    "MatrixOperator": "operators.Matrix a",
    "Propagation": "operators.Propagation shape distances wavelength pixel magnification shifts "
    "padding band_limit",
    "L1": "priors.L1 lam",
    "L0": "priors.L0 k own",
    "L0Penalty": "priors.L0Penalty lam",
    "Box": "priors.Box lower upper",
    "NonNegative": "priors.NonNegative",
    "Support": "priors.Support mask",
    "Modulus": "priors.Modulus values",
    "MaxModulus": "priors.MaxModulus bound",
    "Sum": "priors.Sum terms",
    "TotalVariation": "priors.TotalVariation lam iterations",
    "Custom": "priors.Custom function value lam",
    "InBasis": "priors.InBasis prior basis exact",
    "Matrix": "priors.Matrix columns",
    "DCT": "priors.DCT",
    "Wavelet": "priors.Wavelet moments levels",
    "Fienup": f"solvers.Fienup {_SOLVER} prior",
    "FISTAPH": f"solvers.FISTAPH {_SOLVER} prior momentum cooling printed monotone "
    "adaptive_restart",
    "LearnedFISTAPH": f"solvers.LearnedFISTAPH {_LEARNED}",
    "WirtingerFlow": f"solvers.WirtingerFlow {_SOLVER} prior",
    "GESPAR": f"solvers.GESPAR {_SOLVER}",
    "HIO": f"solvers.HIO {_SOLVER} beta prior",
    "RAAR": f"solvers.RAAR {_SOLVER} beta prior",
    "RRR": f"solvers.RRR {_SOLVER} beta prior",
    "DifferenceMap": f"solvers.DifferenceMap {_SOLVER} beta prior",
    "Chain": f"solvers.Chain {_SOLVER} solvers steps repeat",
    "SmoothedSolver": f"_learn.SmoothedSolver {_SOLVER} solver softness discount",
    "HalfSupport": f"solvers.HalfSupport {_SOLVER} solver",
    "LimitMissingPower": f"solvers.LimitMissingPower {_SOLVER} solver ratio",
    "Shrinkwrap": f"solvers.Shrinkwrap {_SOLVER} solver threshold sigma area shrink_limit every",
    "SmoothFISTAPH": f"solvers.SmoothFISTAPH {_SOLVER} prior {_RELAXED} threshold rounding linear "
    "slope knee tail normalize softness boost tilt keep keep_tilt spectral_momentum "
    "spectral_memory spectral_relaxation",
    "LearnedGriffinLim": f"solvers.LearnedGriffinLim {_SOLVER} {_RELAXED} soft push bend steps",
    "LearnedDynamics": f"solvers.LearnedDynamics {_SOLVER} units filters echo softness "
    "memory relaxation pull momentum density whitening lock still weights layers cooling "
    "staggered",
    "Annealer": f"solvers.Annealer {_SOLVER} sparse_echo hot_echo data_echo damping momentum "
    "heating cooling hottest noise exponent hardness odds level spread steepness normalize",
}
# Classes that are no pytrees, with their modules.
_RECORDS = {
    "Scan": "ptycho._scan kind intensity positions unit pixel wavelength probe centered missing "
    "detector transfer aperture upsampling voltage distance",
    "Structure": "crystals._structure atoms status r1 r_free iterations resolution reflections "
    "group scale coefficients flack candidates doubt map_columns has_protein_hand twin runners_up",
    "Twin": "crystals._twins law fractions",
    "Atom": "crystals._structure label element site occupancy u_iso multiplicity molecule",
    "GroupChoice": "crystals._structure spacegroup agreement r1",
    "Flack": "crystals._hand x deviation",
    "MapColumns": "crystals._building magnitude error calculated merit best difference",
    "SpaceGroup": "crystals._symmetry rotations shifts centring",
    "Reflections": "crystals._reflections hkl intensity sigma cell contents radiation wavelength "
    "experiment is_stated group unmerged possible_rotations",
    "Experiment": "crystals._files.facts layout rows cell_errors cards sources units",
    "Rows": "crystals._files.facts hkl values sigma batch",
    "HklFormat": "crystals._files.facts kind matrix",
}


class SavedClass(NamedTuple):
    """`home` is `room.Class`, or a record's module. `fields` maps saved names to attributes."""

    home: str
    fields: dict[str, str]


def _layout(home: str, *fields: str) -> SavedClass:
    return SavedClass(home, {field.partition("=")[0]: field.rpartition("=")[2] for field in fields})


SCHEMA = {name: _layout(*line.split()) for name, line in _TABLE.items()}
RECORDS = {name: _layout(*f"jaxphase.{line}".split()) for name, line in _RECORDS.items()}


def home_of(cls: type) -> str | None:
    """`room.Class` for a class of this library."""
    package, _, path = cls.__module__.partition(".")
    return f"{path.partition('.')[0]}.{cls.__name__}" if package == "jaxphase" else None
