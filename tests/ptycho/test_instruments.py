"""Scans with what real instruments add: a descan, a drift, depth, electrons and an LED offset."""

import dataclasses

import jax
import numpy as np
import pytest
import tifffile

import jaxphase as jp
from bench import scans
from bench.instruments import image_error
from jaxphase.ptycho import _coarse
from jaxphase.ptycho._orientation import turn

ptycho = jp.ptycho
SMALL = {"size": 32, "frames": 169, "counts": 500}
pytestmark = pytest.mark.heavy


def test_a_descan_is_taken_out_and_vacuum_shows_no_object(monkeypatch):
    options = {"optics": "electron lens", "descan": 1.5} | SMALL
    made = ptycho.simulate(4, **options)
    result = ptycho.solve(made.scan)
    assert result.solved and "descan" in result.refined and image_error(result, made) < 0.3
    assert scans.error(result.predict(made.scan.positions), made.expected) < 3e-4
    assert abs(result.calibration.scale - 1) < 0.01
    monkeypatch.setattr("jaxphase.ptycho._simulate._atoms", lambda rng, rows, columns: 0 * rows)
    vacuum = ptycho.solve(ptycho.simulate(4, **options).scan, find_stage=False, epochs=20)
    assert not vacuum.solved and "no object" in vacuum.message


def test_a_drift_is_found_and_helps():
    made = ptycho.simulate(1, drift=0.8, **SMALL)
    scan = dataclasses.replace(made.scan, probe=made.probe)
    free, held = (
        ptycho.solve(scan, find_stage=False, modes=1, refine_drift=it) for it in (None, False)
    )
    errors = [scans.error(it.predict(scan.positions), made.expected) for it in (free, held)]
    assert "drift" in free.refined and errors[0] < 0.5 * errors[1]


def test_atoms_settle_the_sign_for_electrons_and_else_the_result_says_so():
    made = ptycho.simulate(8, optics="electron lens", stage=turn(2.1), **SMALL)
    result = ptycho.solve(made.scan)
    assert result.calibration.sign == "atoms" and abs(result.calibration.rotation - 120) < 2
    assert result.solved and image_error(result, made) < 0.3
    assert scans.error(result.predict(made.scan.positions), made.expected) < 3e-4
    unknown = ptycho.solve(dataclasses.replace(made.scan, voltage=None), epochs=8)
    assert unknown.calibration.sign == "stage" and "conjugate" in unknown.describe()


def test_absorption_settles_the_sign_for_xrays():
    made = ptycho.simulate(0, **SMALL)
    truth = np.exp(np.ptp(np.angle(made.object)) ** -1 * abs(np.angle(made.object)) * (-0.3 - 1.5j))
    corners = np.rint(made.positions).astype(int)
    waves = [made.probe[0] * truth[r : r + 32, c : c + 32] for r, c in corners]
    counts = np.random.default_rng(0).poisson(abs(np.fft.fft2(waves, norm="ortho")) ** 2)
    geometry = {"wavelength": 1e-10, "distance": 1.0, "pixel": 1e-10 / 32e-8}
    result = ptycho.solve(ptycho.scan(counts, -1e-8 * corners, **geometry), epochs=14)
    assert result.calibration.sign == "absorption" and abs(result.calibration.rotation) > 178


@pytest.mark.rate
def test_a_thick_sample_is_noticed_sliced_and_written(tmp_path):
    made = ptycho.simulate(
        1, optics="electron lens", size=48, frames=225, counts=1000, slices=3, thickness=38
    )
    result = ptycho.solve(made.scan)
    assert result.solved and result.explained > 0.95 and abs(result.thickness - 38) < 4
    assert np.allclose(result.slices.prod(0), result.object, atol=1e-5)
    assert scans.error(result.predict(made.scan.positions), made.expected) < 3e-4
    result.write(tmp_path / "a.tif")
    assert tifffile.imread(tmp_path / "a.tif").shape[:2] == (1 + len(result.slices), 2)
    assert "phase of slice 2" in [it.get_title() for it in jp.plot.scan(result).axes]
    longer = ptycho.solve(made.scan, start=result, epochs=2)
    assert longer.history[-2] < 1.2 * result.history[-1]


def test_the_step_of_a_thick_drifting_scan_has_a_gradient_in_each_new_schedule():
    made = ptycho.simulate(1, size=16, frames=24, slices=2, thickness=8, descan=3, drift=0.5)
    scan = dataclasses.replace(made.scan, probe=made.probe)
    frames, state = ptycho.start(scan, thickness=7, slices=2, descan=True, drift=True)
    rates = ptycho.Rates(descan=1, drift=1, thickness=1)

    def loss(solver):
        return ptycho.misfit(frames, ptycho.unroll(solver, frames, state, 1, rates=rates))

    slopes = jax.jit(jax.grad(loss))(ptycho.ScanSolver())
    for name in ("descan_step", "drift_step", "depth_boost", "thickness_step"):
        assert 0 < abs(getattr(slopes, name)) < np.inf, name


@pytest.mark.parametrize("descan", [False, True])
def test_scans_that_wander_and_scans_that_do_not_make_one_batch_of_lessons(descan):
    scans = [ptycho.simulate(1, size=16, frames=60, descan=moved) for moved in (0, 4)]
    batch = ptycho.lessons(scans, descan=descan)
    assert batch.batch == (2,) and (batch.first.descan is not None) == descan


def test_an_led_array_off_the_axis():
    made = ptycho.simulate(
        7, optics="microscope", size=32, frames=121, counts=500, offset=(3, -2.5)
    )
    result = ptycho.solve(made.scan)
    assert result.solved and image_error(result, made) < 0.2
    assert np.allclose(result.calibration.offset / result.unit, [-3, 2.5], atol=1)
    assert scans.error(result.predict(made.scan.positions), made.expected) < 2e-3


def test_large_frames_go_from_coarse_to_fine(monkeypatch):
    monkeypatch.setattr(_coarse, "_WIDTH", 16)
    stages, refined = [], _coarse.refined
    monkeypatch.setattr(_coarse, "refined", lambda *given: stages.append(1) or refined(*given))
    made = ptycho.simulate(5, optics="pinhole", **SMALL)
    result = ptycho.solve(made.scan)
    assert stages and result.solved and image_error(result, made) < 0.15
    monkeypatch.undo()
    assert result.misfit < 1.3 * ptycho.solve(made.scan).misfit


@pytest.mark.rate
def test_the_measured_chart_as_published(data_folder):
    result = ptycho.solve(ptycho.read(data_folder / "ptycho" / "chart_leds.npz"))
    assert result.solved and np.allclose(result.calibration.offset / result.unit, -3.3, atol=1)
