"""Runs pty-chi on a scan, in a process of its own: python peer_scans.py SCAN.npz OPTIONS_AS_JSON

It prints the seconds and the held-out errors after each epoch. Judging is left out of the time.
"""

import json
import sys
import time

import numpy as np
import torch
from ptychi import api, utils
from ptychi.api.task import PtychographyTask


def task_for(intensity, positions, probe, method, batch, modes, momentum=0.0):
    options = getattr(api, f"{method}Options")()
    options.data_options.fft_shift = False
    options.reconstructor_options.default_device = api.Devices.CPU
    options.reconstructor_options.batch_size = batch
    options.reconstructor_options.random_seed = 0
    for unknown in (options.object_options, options.probe_options):
        unknown.optimizable, unknown.step_size = True, 1.0 if method == "LSQML" else 0.5
    if momentum:
        options.reconstructor_options.momentum_acceleration_gain = momentum
    probes = torch.tensor(np.tile(probe, (1, modes, 1, 1)), dtype=torch.complex64)
    probes = utils.orthogonalize_initial_probe(probes) if modes > 1 else probes
    size = utils.get_suggested_object_size(positions, probe.shape[-2:], extra=40)
    return PtychographyTask(
        options,
        diffraction_data=intensity,
        object_data=torch.ones((1, *size), dtype=torch.complex64),
        probe_data=utils.rescale_probe(probes, torch.tensor(intensity)),
        probe_position_y_px=positions[:, 0],
        probe_position_x_px=positions[:, 1],
    )


def held_out_errors(task, positions, measured, offsets):
    probe = task.get_data("probe")[0]
    patches = task.object.extract_patches(torch.tensor(positions), probe.shape[-2:]).detach()
    predicted = (abs(torch.fft.fft2(patches * probe)) ** 2).sum(1).numpy()
    gaps = ((predicted + offset) ** 0.5 - (measured + offset) ** 0.5 for offset in offsets)
    return [float(np.sum(gap**2) / measured.sum()) for gap in gaps]


def main(path, offsets, levels, patience, **settings):
    given, began = np.load(path), time.perf_counter()
    intensity, rows, apart = given["intensity"].astype("f"), given["rows"], given["apart"]
    positions = given["positions"].astype("f")
    positions -= (positions[rows].max(0) + positions[rows].min(0)) / 2
    task = task_for(intensity[rows], positions[rows], given["probe"], **settings)
    seconds, curve = time.perf_counter() - began, []
    while seconds < patience and not (curve and np.less_equal(curve[-1][1:], levels).all()):
        began = time.perf_counter()
        task.run(1)
        seconds += time.perf_counter() - began
        curve.append([seconds, *held_out_errors(task, positions[apart], intensity[apart], offsets)])
    print(json.dumps(curve))


if __name__ == "__main__":
    main(sys.argv[1], **json.loads(sys.argv[2]))
