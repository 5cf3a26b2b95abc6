"""Ptychography, from simulated scans to their objects."""

import dataclasses
import json

import h5py
import jax
import numpy as np
import pytest

import jaxphase as jp
from bench import scans
from jaxphase._cli import main
from jaxphase.ptycho import _run
from jaxphase.ptycho._orientation import MIRROR, turn

ptycho = jp.ptycho
SMALL = {"size": 32, "frames": 100}
AS_STATED = {"find_stage": False, "modes": 1, "slices": 1}


def with_probe(simulated, **changes):
    return dataclasses.replace(simulated.scan, probe=simulated.probe, **changes)


def object_error(result, truth):
    # The answer is the reference: the weights have its shape, which a turned stage changes.
    weights = result.illumination > 0.4
    return jp.metrics.object_error(truth, result.object, weights=weights)


@pytest.fixture(scope="module")
def lens():
    return ptycho.simulate(1, counts=1000, **SMALL)


@pytest.fixture(scope="module")
def solved(lens):
    return ptycho.solve(with_probe(lens), epochs=12, **AS_STATED)


def test_a_scan_gives_its_object_and_predicts_its_frames(lens, solved):
    assert solved.solved and len(solved.history) == 12 and object_error(solved, lens.object) < 0.15
    assert scans.error(solved.predict(lens.scan.positions), lens.expected) < 3e-4
    row, column = np.round(solved.positions[7] - solved.origin).astype(int)
    patch = solved.object[row : row + 32, column : column + 32]
    by_hand = np.sum(abs(np.fft.fft2(solved.probe * patch, norm="ortho")) ** 2, 0)
    whole = solved.predict(np.round(lens.scan.positions[7]))[0]
    np.testing.assert_allclose(whole, by_hand, rtol=1e-3, atol=1e-3 * by_hand.max())
    assert np.average(abs(solved.object) ** 2, weights=solved.illumination) == pytest.approx(
        1, 0.01
    )
    with pytest.raises(ValueError, match="outside the object"):
        solved.predict([[1e4, 0]])


@pytest.mark.parametrize("name", ["out.npz", "out.cxi"])
def test_a_run_goes_on_from_its_output(lens, solved, tmp_path, name):
    solved.write(tmp_path / name)
    again = ptycho.load(tmp_path / name)
    np.testing.assert_array_equal(again.object, solved.object)
    assert again.solved and again.message == solved.message
    longer = ptycho.solve(with_probe(lens), start=again, epochs=2, **AS_STATED)
    assert len(longer.history) == 14 and longer.history[12] < 1.2 * solved.history[-1]
    with pytest.raises(ValueError, match="another scan"):
        ptycho.solve(ptycho.simulate(2, **SMALL).scan, start=again)


def test_an_interrupt_keeps_the_work(lens, monkeypatch):
    epoch = _run.Runner.epoch

    def interrupted(self, state, order, k, *rest):
        if k == 4:
            raise KeyboardInterrupt
        return epoch(self, state, order, k, *rest)

    monkeypatch.setattr(_run.Runner, "epoch", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = ptycho.solve(with_probe(lens), **AS_STATED)
    assert result.interrupted and len(result.history) == 4 and result.explained > 0.8


def test_missing_and_saturated_pixels_are_not_believed(lens):
    counts, missing = lens.scan.intensity.copy(), np.zeros((32, 32), bool)
    missing[3], counts[:, 3] = True, 10**5
    level = np.quantile(lens.scan.intensity, 0.99)
    counts[:, ~missing] = np.minimum(counts[:, ~missing], level)
    scan = with_probe(
        lens, intensity=counts, missing=missing, detector=jp.Detector(saturation=int(level))
    )
    result = ptycho.solve(scan, epochs=12, **AS_STATED)
    assert scans.error(result.predict(scan.positions), lens.expected) < 1e-3


def test_the_metric_knows_the_factor_the_ramp_and_the_shift(lens):
    truth = lens.object
    ramp = np.exp(1j * np.add.outer(0.11 * np.arange(len(truth)), -0.07 * np.arange(len(truth.T))))
    other = np.pad(0.3j * truth * ramp, ((5, 2), (1, 4)), "edge")
    assert jp.metrics.object_error(other, truth) < 0.02
    assert jp.metrics.object_error(truth[::-1], truth) > 0.7


def test_the_command(lens, tmp_path, capsys):
    centred = np.fft.fftshift(lens.scan.intensity, (1, 2))
    np.savez(
        tmp_path / "in.npz", intensity=centred, positions=lens.scan.positions, probe=lens.probe
    )
    command = f"ptycho {tmp_path}/in.npz -o {tmp_path}/out.tif --no-find-stage --modes 1 --json"
    assert main(f"{command} --epochs 6 --plot {tmp_path}/out.png".split()) == 0
    assert json.loads(capsys.readouterr().out)["explained"] > 0.9
    assert jp.files.read(tmp_path / "out.tif").shape == (2, *lens.scan.object_shape)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert main(f"{command} --no-centered".split()) == 2
    assert "centered=True" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.ones((9, 2))}, "12 frames but 9 positions"),
        ({"positions": 1e-6 * np.arange(24).reshape(12, 2)}, "check that they are in pixels"),
        ({"positions": np.full((12, 2), np.nan)}, "NaN or inf, first for frame 0"),
        ({"intensity": np.ones((12, 16, 16), complex)}, "pass real intensities"),
        ({"intensity": np.zeros((12, 16, 16))}, "the rest are blank"),
        ({"probe": np.ones((8, 8))}, "probe has shape"),
        ({"missing": np.ones((16, 16))}, "every pixel is missing"),
        ({"focus": 1e-3}, "lacks wavelength and distance and pixel"),
        ({"energy": 9e3, "distance": 2.0, "pixel": 75e-6}, "check that they are in metres"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"intensity": np.ones((12, 16, 16)), "positions": np.arange(24).reshape(12, 2)}
    with pytest.raises((TypeError, ValueError), match=message):
        ptycho.solve(ptycho.scan(**given | change))


@pytest.mark.heavy
@pytest.mark.parametrize(("optics", "seed"), [("lens", 3), ("zone plate", 4), ("pinhole", 5)])
def test_the_probe_and_a_turned_stage_are_found(optics, seed):
    stage = turn(0.7) @ (MIRROR if optics == "lens" else np.eye(2))
    simulated = ptycho.simulate(seed, optics=optics, counts=300, stage=stage, **SMALL)
    result = ptycho.solve(simulated.scan)
    assert result.solved and object_error(result, simulated.object) < 0.35
    np.testing.assert_allclose(result.calibration.stage, stage, atol=0.03)
    assert result.calibration.mirrored == (optics == "lens")


@pytest.mark.heavy
@pytest.mark.parametrize("optics", ["near field", "microscope"])
def test_swapped_axes_are_found_in_the_other_kinds(optics):
    swap = np.array([[0.0, 1], [1, 0]])
    simulated = ptycho.simulate(6, optics=optics, counts=2000, stage=swap, size=32, frames=81)
    result = ptycho.solve(simulated.scan)
    assert (
        result.solved
        and scans.error(result.predict(simulated.scan.positions), simulated.expected) < 2e-3
    )
    np.testing.assert_allclose(result.calibration.stage, swap, atol=0.03)


@pytest.mark.heavy
def test_held_out_frames_switch_on_what_helps(lens):
    plain = ptycho.solve(with_probe(lens), resolution=True)
    assert plain.refined == () and len(plain.probe) == 1 and 1 <= plain.resolution < 4
    simulated = ptycho.simulate(1, counts=1000, modes=2, jitter=0.6, **SMALL)
    rng = np.random.default_rng(0)
    gains = rng.uniform(0.8, 1.25, 100)
    counts = rng.poisson(simulated.expected * gains[:, None, None] + 30)
    # An even background is otherwise taken for a dark level, which fits as well.
    scan = ptycho.scan(counts, simulated.scan.positions, detector=jp.Detector(dark=0))
    result = ptycho.solve(scan)
    assert result.refined == ("positions", "gains", "background") and len(result.probe) > 1
    assert np.std(result.positions - simulated.positions, 0).max() < 0.25
    assert np.corrcoef(result.gains, gains)[0, 1] > 0.9 and 20 < np.median(result.background) < 40


@pytest.mark.heavy
def test_shuffled_frames_that_refinement_can_fit_are_not_solved():
    rng = np.random.default_rng(5003)
    counts = 10 ** rng.uniform(1, 3.5)
    scan = ptycho.simulate(5003, optics="pinhole", size=32, frames=100, counts=counts).scan
    assert not ptycho.solve(ptycho.scan(scan.intensity, rng.permutation(scan.positions))).solved


@pytest.mark.heavy
@pytest.mark.parametrize("fault", ["shuffled", "no overlap", "no object"])
def test_what_shows_no_object_is_not_solved(lens, fault):
    rng, scan = np.random.default_rng(0), lens.scan
    if fault == "shuffled":
        scan = ptycho.scan(scan.intensity, rng.permutation(scan.positions))
    elif fault == "no overlap":
        scan = ptycho.simulate(1, size=32, positions=18 * np.indices((8, 8)).reshape(2, -1).T).scan
    else:
        scan = ptycho.scan(rng.poisson(lens.expected[0], scan.intensity.shape), scan.positions)
    assert not ptycho.solve(scan, epochs=30).solved


@pytest.mark.heavy
def test_a_prior_helps_when_counts_are_few():
    simulated = ptycho.simulate(7, sample="terraces", counts=2, **SMALL)
    plain, gentle, smooth = (
        ptycho.solve(with_probe(simulated), prior=prior, **AS_STATED)
        for prior in (None, jp.priors.TotalVariation(0.01), jp.priors.TotalVariation(0.05))
    )
    # The weight that predicts the frames best already costs the image some contrast.
    errors = [
        jp.metrics.object_error(result.object, simulated.object, weights=result.illumination > 0.4)
        for result in (plain, gentle)
    ]
    assert errors[1] < 0.9 * errors[0] < 0.2
    predicted = (result.predict(simulated.scan.positions) for result in (plain, smooth))
    errors = [scans.error(frames, simulated.expected) for frames in predicted]
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.heavy
def test_the_step_is_pure_and_safe_at_any_length(lens):
    frames, state = ptycho.start(with_probe(lens))

    def misfit(key, epochs):
        return ptycho.misfit(
            frames, ptycho.unroll(ptycho.pretrained(), frames, state, epochs, key=key)
        )

    keys = jax.random.split(jax.random.key(0))
    short, long = (jax.jit(jax.vmap(lambda key, n=n: misfit(key, n)))(keys) for n in (12, 200))
    assert (long < 1.05 * short).all() and (short < 0.1 * ptycho.misfit(frames, state)).all()


@pytest.mark.rate
def test_a_schedule_is_learned():
    batch = ptycho.lessons(ptycho.simulate(seed, size=16, frames=40) for seed in range(5))
    timid = ptycho.ScanSolver(object_step=0.1)
    learned = jp.learn(timid, batch, steps=2, updates=25, progress=False)
    assert learned.history["validation"][-1] < learned.history["validation"][0] - 0.05
    assert learned.solver.object_step[0] > 0.11


@pytest.mark.rate
def test_a_measured_near_field(data_folder):
    result = ptycho.solve(
        ptycho.read(data_folder / "ptycho" / "near_field.cxi", focus=3.65e-3), epochs=12
    )
    assert (
        result.solved and abs(result.calibration.rotation) < 1 and not result.calibration.mirrored
    )


def test_its_cxi_has_what_pynx_reads(solved, tmp_path):
    solved.replace(pixel=np.array([1e-8, 2e-8]), wavelength=1e-10, distance=2.0).write(
        tmp_path / "a.cxi"
    )
    with h5py.File(tmp_path / "a.cxi") as file:
        entry = file["entry_last"]
        assert np.array_equal(entry["object/data"], solved.object) and "result_2" in entry
        assert entry["probe/x_pixel_size"][()] == 2e-8
        assert entry["instrument_1/detector_1/x_pixel_size"][()] == pytest.approx(2e-10 / 64e-8)
        np.testing.assert_allclose(entry["probe/image_size"], [64e-8, 32e-8])


def test_a_probe_can_be_held(lens):
    result = ptycho.solve(with_probe(lens), refine_probe=False, epochs=12, find_stage=False)
    ratio = result.probe / lens.probe
    assert result.solved and np.allclose(ratio, ratio.flat[0], rtol=1e-3)
    with pytest.raises(ValueError, match="to hold the probe"):
        ptycho.solve(lens.scan, refine_probe=False)


def test_the_metric_finds_a_lattices_own_cell():
    rows, columns = np.indices((90, 90))
    lattice = np.exp(0.3j * np.cos(rows * np.pi / 6) * np.cos(columns * np.pi / 6))
    is_lit = (abs(rows - 45) < 20) & (abs(columns - 45) < 20)
    noisy = np.where(is_lit, lattice, lattice**2)
    assert jp.metrics.object_error(noisy, lattice, weights=is_lit) < 0.05
