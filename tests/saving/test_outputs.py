"""Nothing is lost: no input and no other program's file is replaced, and runs resume exactly."""

import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import jaxphase as jp
from jaxphase._cli import main
from jaxphase.ptycho import _calibration, _rounds

SOLVE = "--amplitude --support 16 --sparsity 3 --solver fienup --max-steps 2 --quiet"
AMPLITUDE = abs(np.fft.fft([3, 0, 0, 1, 0, 0, 0, -2], 32))
QUICK = "--no-find-stage --no-find-probe --quiet"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def scan():
    return jp.ptycho.simulate(3, size=32, frames=64, counts=300, stage=[[0, -1], [1, 0]]).scan


def wave():
    x = np.exp(1j * np.arange(48.0).reshape(6, 8) / 50) / 2
    known = x, *np.zeros(4, int), None, (), "", "test"
    return jp.optics.Reconstruction(
        *known,
        distances=np.ones(1),
        shifts=np.zeros((1, 2)),
        pixel=np.array([1e-6, 2e-6]),
        wavelength=5e-7,
    )


@pytest.mark.parametrize("ending", [".npz", ".cxi", ".tif", ".npy"])
def test_another_programs_file_is_kept_and_our_own_is_replaced(ending):
    path = Path(f"out{ending}")
    np.savez("raw.npz", frames=np.arange(9))
    path.write_bytes(raw := Path("raw.npz").read_bytes())
    with pytest.warns(UserWarning, match="kept as"):
        wave().write(path)
    assert Path(f"{path}.bak").read_bytes() == raw
    wave().replace(x=wave().x * (1 if ending == ".npy" else 2)).write(path)
    assert len(list(Path().glob("out*"))) == 2


def test_our_file_is_kept_once_a_user_has_added_to_it():
    wave().write("out.cxi")
    with h5py.File("out.cxi", "a") as file:
        file["notes"] = "a week of work"
    with pytest.warns(UserWarning, match="kept as"):
        wave().write("out.cxi")
    with h5py.File("out.cxi.bak") as file:
        assert file["notes"][()] == b"a week of work"


@pytest.mark.parametrize("ending", [".npz", ".cxi"])
def test_a_result_opens_again(ending):
    wave().write(f"out{ending}")
    again = jp.load(f"out{ending}")
    assert np.array_equal(again.x, wave().x) and again.wavelength == 5e-7


def test_a_tiff_has_its_pages_labels_and_scale():
    wave().write("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert np.allclose(file.asarray(), [abs(wave().x), np.angle(wave().x)])
        assert file.imagej_metadata["Labels"] == ["modulus", "phase"]
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (0.5, 1.0))


def test_an_ending_decides_the_format_or_is_refused(capsys):
    np.save("c.npy", AMPLITUDE)
    assert main(f"solve c.npy {SOLVE} -o notes.csv".split()) == 2
    assert "end the name in" in capsys.readouterr().err and not Path("notes.csv").exists()
    assert main(f"solve c.npy {SOLVE} -o x.npy".split()) == 1 and np.load("x.npy").shape == (32,)


@pytest.mark.parametrize("kind", ["frame", "link", "virtual"])
def test_no_command_writes_over_what_it_reads(kind, capsys):
    os.mkdir("frames")
    for number in range(3):
        tifffile.imwrite(f"frames/f{number}.tif", np.ones((8, 8)))
    with h5py.File("source.cxi", "w") as file:
        file["data"] = AMPLITUDE
    with h5py.File("link.h5", "w") as file:
        file["data"] = h5py.ExternalLink("source.cxi", "data")
    with h5py.File("virtual.h5", "w") as file:
        layout = h5py.VirtualLayout((32,), float)
        layout[:] = h5py.VirtualSource("source.cxi", "data", (32,))
        file.create_virtual_dataset("data", layout)
    output = "frames/f1.tif" if kind == "frame" else "source.cxi"
    before = Path(output).read_bytes()
    optics = "reconstruct frames --distances 1 2 3 --wavelength 1 --pixel 1"
    command = optics if kind == "frame" else f"solve {kind}.h5 {SOLVE}"
    assert main([*command.split(), "-o", output]) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert Path(output).read_bytes() == before


def test_a_scan_is_saved_whole(scan):
    jp.save("scan.npz", jp.ptycho.scan(scan.intensity, scan.positions, saturation=900))
    again = jp.load("scan.npz")
    assert np.array_equal(again.intensity, scan.intensity) and again.detector.saturation == 900


def stop_at(monkeypatch, owner, name, call, stop):
    """Have a method `stop` the run, when it is called for this time."""
    original, calls = getattr(owner, name), []

    def stopping(*arguments):
        calls.append(None)
        if len(calls) == call:
            stop()
        return original(*arguments)

    monkeypatch.setattr(owner, name, stopping)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.slow
def test_an_interrupted_scan_resumes_to_the_answer_of_an_unbroken_one(scan, monkeypatch):
    whole = jp.ptycho.solve(scan)
    places = (
        (_calibration.Trials, "add", 1),
        (_rounds.Rounds, "_remember", 90),
        (_rounds.Rounds, "finish", 1),
    )
    for place in places:
        stop_at(monkeypatch, *place, interrupt)
        with pytest.warns(UserWarning, match="interrupted"):
            jp.ptycho.solve(scan).write("broken.cxi")
        resumed = jp.ptycho.solve(scan, start=jp.load("broken.cxi"))
        assert np.array_equal(resumed.object, whole.object) and resumed.solved, place
        assert np.array_equal(resumed.history, whole.history) and not resumed.interrupted


@pytest.mark.slow
def test_sigterm_keeps_the_work_and_spares_a_finished_output(scan, monkeypatch):
    np.savez("scan.npz", intensity=scan.intensity, positions=scan.positions)
    command = f"ptycho scan.npz -o out.tif --epochs 14 {QUICK}".split()
    main(command)
    finished = Path("out.tif").read_bytes()
    stop_at(
        monkeypatch, _rounds.Rounds, "_remember", 90, lambda: signal.raise_signal(signal.SIGTERM)
    )
    assert main(command) == 130 and Path("out.tif").read_bytes() == finished
    (checkpoint,) = Path().glob("*.checkpoint")
    assert len(jp.load(checkpoint)["rounds"]["history"]) == 6
    Path("out.tif").unlink()
    main(command)
    assert Path("out.tif").read_bytes() == finished and not checkpoint.exists()


@pytest.mark.slow
def test_a_killed_scan_goes_on_from_its_checkpoint(scan, monkeypatch):
    options = {"epochs": 14, "find_stage": False, "find_probe": False}
    whole = jp.ptycho.solve(scan, **options)
    monkeypatch.setattr("jaxphase.ptycho._keeping._SECONDS", 0)
    stop_at(monkeypatch, _rounds.Rounds, "_remember", 90, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jp.ptycho.solve(scan, checkpoint="run.npz", **options)
    assert len(jp.load("run.npz")["rounds"]["history"]) == 6
    assert np.array_equal(
        jp.ptycho.solve(scan, checkpoint="run.npz", **options).object, whole.object
    )
    with pytest.raises(ValueError, match="other frames or settings"):
        jp.ptycho.solve(scan, checkpoint="run.npz", key=1, **options)
