"""cctbx's charge flipping, from JSON on standard input to JSON on standard output.

It has a process of its own, because cctbx crashes if it is loaded after JAX and gemmi.
"""

import json
import sys
import time

from cctbx import crystal, maptbx, miller, sgtbx
from cctbx.array_family import flex
from smtbx.ab_initio import charge_flipping


class _Search(charge_flipping.solving_iterator):
    def __setattr__(self, name, value):
        # It lengthens its runs by a factor, and then fails on the float.
        super().__setattr__(name, int(value) if name == "max_solving_iterations" else value)


def flipped(cell, operations, hkl, amplitudes, peaks, seed, patience):
    """With weak-reflection improvement and quasi-normalised amplitudes, in the stated group."""
    group = sgtbx.space_group()
    for operation in operations:
        group.expand_smx(operation)
    symmetry = crystal.symmetry(cell, space_group=group, assert_is_compatible_unit_cell=False)
    indices = miller.set(symmetry, flex.miller_index(hkl), False)
    observed = indices.array(flex.double(amplitudes)).set_observation_type_xray_amplitude()
    flex.set_random_seed(seed)
    began = time.process_time()
    search = _Search(
        charge_flipping.weak_reflection_improved_iterator(delta=None),
        observed.map_to_asu(),
        normalisations_for=charge_flipping.amplitude_quasi_normalisations,
    )
    for _ in search:
        if time.process_time() - began > patience:
            break
    seconds, answers = time.process_time() - began, []
    wanted = maptbx.peak_search_parameters(min_distance_sym_equiv=0.5, min_cross_distance=0.9)
    # It gives up on some maps that are right, so its last one counts too.
    for factors in [solution[0] for solution in search.f_calc_solutions] or [
        search.flipping_iterator.f_calc
    ]:
        density = factors.expand_to_p1().fft_map(symmetry_flags=maptbx.use_space_group_symmetry)
        found = density.peak_search(wanted, verify_symmetry=False).all(max_clusters=peaks)
        answers.append(list(found.sites()))
    return {"answers": answers, "seconds": seconds}


if __name__ == "__main__":
    print(json.dumps(flipped(**json.load(sys.stdin))))
