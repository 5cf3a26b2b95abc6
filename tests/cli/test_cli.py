import json
import subprocess
import sys
import tracemalloc
import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import jaxphase as jp
from bench.scenes import spike_spectrum
from jaxphase._cli import main
from tests.cases import magnitudes, recovered, sparse_signals

X = sparse_signals(0, 8)
C = magnitudes(X)
BAD = np.arange(128) % 61 == 3
KNOWN = "--support 64 --sparsity 8 -o out.npz"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("c.npy", C)


def run(command):
    return main(command.split())


def answer():
    with np.load("out.npz") as output:
        return output["x"]


def test_from_a_file_to_a_picture(capsys):
    assert run(f"solve c.npy --amplitude {KNOWN} --plot out.png --json --key 5") == 0
    streams = capsys.readouterr()
    assert json.loads(streams.out)["status"] == "SOLVED" and "solve: done" in streams.err
    with np.load("out.npz") as output:
        assert (
            recovered(output["x"], X) and output["key"] == 5 and output["version"] == jp.__version__
        )
        assert json.loads(str(output["settings"]))["sparsity"] == 8
    assert jp.load("out.npz").solved and Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert run("solve c.npy --amplitude --support 64 --sparsity 8 -o out.cxi") == 0
    with h5py.File("out.cxi") as file:
        assert recovered(file["entry_1/image_1/data"][()], X)


@pytest.mark.parametrize(
    ("data", "flags", "hint"),
    [
        (np.where(BAD, np.inf, C), "--amplitude --mask-nonfinite", "--mask-nonfinite"),
        (10 * np.log10((C / C.max()) ** 2), "--intensity --decibels", "--decibels"),
        (np.where(BAD, 0, C), "--amplitude --missing valid.npy --mask-means valid", "--mask-means"),
        (np.where(BAD, 999, C), "--amplitude --saturation 999", None),
        (
            np.where(BAD, 2**32 - 1, 1e6 * C.astype(float) ** 2).astype(np.uint32),
            "--intensity",
            None,
        ),
        (np.where(BAD, -1, C)[None, :, None], "--amplitude --mask-negative", None),
        (C[:65], "--amplitude --one-sided 128", None),
    ],
)
def test_the_usual_slips(capsys, data, flags, hint):
    np.save("data.npy", data)
    np.save("valid.npy", (~BAD).astype(np.uint8))
    if hint:
        assert run(f"solve data.npy {KNOWN} {flags.partition(hint)[0]}") == 2
        assert hint in capsys.readouterr().err
    assert run(f"solve data.npy {KNOWN} {flags}") == 0
    assert recovered(answer(), X)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"solve nothing.npy --amplitude {KNOWN}", "nothing.npy: No such file"),
        (f"solve c.npy {KNOWN}", "--amplitude --intensity is required"),
        ("solve c.npy --amplitude -o ./c.npy", "would overwrite c.npy"),
        ("solve c.npy --amplitude -o same.png --plot same.png", "would overwrite"),
        ("solve c.npy --amplitude -o no/out.npz", "folder that exists"),
        ("solve c.npy --amplitude --support 200 -o out.npz", "larger than the grid"),
        (f"solve c.npy --amplitude {KNOWN} --missing c.npy", "is no mask"),
        (f"solve c.npy --amplitude {KNOWN} --solver magic", "none of auto, fienup"),
        (f"solve c.npy --amplitude {KNOWN} --solver c.npy", "not a jaxphase file"),
        (f"solve c.npy --amplitude {KNOWN} --max-bytes 10", "--max-bytes N"),
        (f"solve two.csv --amplitude {KNOWN}", "--column NAME_OR_NUMBER"),
        (f"solve centred.csv --amplitude {KNOWN} --no-centered", "drop --no-centered"),
        ("solve cube.npy --amplitude -o out.npz", "--ndim 3"),
        ("learn c.npy -o out.npz", "say what FILE holds"),
    ],
)
def test_bad_input_gets_one_line(capsys, command, message):
    np.savetxt("two.csv", np.c_[C, C], delimiter=",")
    np.savetxt("centred.csv", np.c_[np.arange(-64, 64), C], delimiter=",")
    np.save("cube.npy", np.ones((4, 4, 4)))
    assert run(command) == 2
    streams = capsys.readouterr()
    assert message in streams.err and streams.err.count("\n") == 1 and not streams.out
    assert not Path("out.npz").exists()
    np.testing.assert_array_equal(np.load("c.npy"), C)


@pytest.mark.slow
def test_an_unsolved_run_has_its_own_exit_code():
    assert run(f"solve c.npy --amplitude {KNOWN} --solver fistaph") == 1
    assert recovered(answer(), X)


def test_a_stack_resumes_where_it_was_killed(monkeypatch):
    x = sparse_signals(1, 8, 5)
    np.save("stack.npy", magnitudes(x))
    command, solve, calls = f"solve stack.npy --amplitude --ndim 1 --chunk 2 {KNOWN}", jp.solve, []

    def dying(problem, **options):
        calls.append(problem.batch[0])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(problem, **options)

    monkeypatch.setattr(jp, "solve", dying)
    assert run(command) == 130 and not Path("out.npz").exists()
    assert run(command.replace("out.npz", str(Path("out.npz").resolve()))) == 0
    assert calls == [2, 2, 2, 1] and recovered(answer(), x).all()
    assert not list(Path().glob("*.parts"))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["", "signals.npy --signals"])
def test_a_learned_solver_is_used_from_its_file(source):
    np.save("signals.npy", sparse_signals(2, 8, 50))
    assert (
        run(f"learn {source} --support 64 --sparsity 8 --steps 6 --updates 3 -o s.npz --plot s.png")
        == 0
    )
    assert run(f"solve c.npy --amplitude {KNOWN} --solver s.npz --restarts 7") == 1
    assert jp.load("out.npz").recipe == "SmoothFISTAPH"


def test_learn_reports_the_solver_that_it_saved(monkeypatch, capsys):
    figures = {"validation": [0.9, 0.5, 0.4], "success": [0.1, 0.3, 0.4], "solved": [0, 0.7, 0.8]}
    history = {name: np.array(it) for name, it in (figures | {"kept": [0, 1, 0]}).items()}
    monkeypatch.setattr(jp, "learn", lambda *_, **__: jp.Learned(jp.FISTAPH(), history))
    assert run("learn -o s.npz") == 0
    said = capsys.readouterr().out
    assert "-> 0.5000" in said and "-> 30.00%" in said and "-> 70.0%" in said


def test_a_folder_of_frames_and_a_cxi_file_that_describes_itself():
    Path("frames").mkdir()
    x = sparse_signals(1, 8, 2)
    for number, row in zip((9, 10), magnitudes(x), strict=True):
        tifffile.imwrite(f"frames/{number}.tif", row[None])
    for source in ("frames", "frames/10.tif frames/9.tif"):
        assert run(f"solve {source} --amplitude --ndim 1 {KNOWN}") == 0
        assert recovered(answer(), x).all()
    jp.files.write_cxi("in.cxi", jp.problem(amplitude=C))
    assert run(f"solve in.cxi {KNOWN}") == 0 and recovered(answer(), X)
    assert run(f"solve in.cxi --amplitude {KNOWN}") == run(f"solve in.cxi --centered {KNOWN}") == 2


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["transfer", "masks", "matrix"])
def test_operators_and_counts(flag):
    rng, x = np.random.default_rng(0), np.array([30.0, 0, -20, 50, 0, 0, 0, 0])
    array = {
        "transfer": 1 + rng.random(8),
        "masks": rng.normal(size=(6, 8)),
        "matrix": rng.normal(size=(40, 8)),
    }[flag]
    kinds = {
        "transfer": jp.operators.Fourier,
        "masks": jp.operators.Masks,
        "matrix": jp.operators.Matrix,
    }
    np.save("array.npy", array)
    np.save("counts.npy", rng.poisson(abs(np.asarray(kinds[flag](array)(x))) ** 2))
    run(
        f"solve counts.npy --intensity --poisson --{flag} array.npy --support 4 --solver rrr "
        "-o out.npz --plot a.png"
    )
    assert jp.metrics.relative_error(answer(), x) < 0.05


@pytest.mark.slow
def test_a_spectrogram_becomes_a_sound():
    stft = jp.operators.STFT(2048, 128, 32)
    np.save("s.npy", c := abs(stft(0.5 * np.sin(np.linspace(3, 25, 2048) ** 2))))
    assert run("solve s.npy --amplitude --hop 32 --rate 8000 -o out.wav") in (0, 1)
    with wave.open("out.wav") as file:
        sound, rate = np.frombuffer(file.readframes(9999), "<i2") / 32767, file.getframerate()
    assert rate == 8000 and np.linalg.norm(abs(stft(sound)) - c) < 0.05 * np.linalg.norm(c)


def test_cropping_a_scan_copies_none_of_it(capsys):
    squares = np.square(np.arange(-256, 256))
    scan = np.tile(np.uint16(9000 / (1 + squares + squares[:, None])), (40, 1, 1))
    np.save("scan.npy", scan)
    tracemalloc.start()
    # The bad sparsity ends the command once the data are prepared.
    run("solve scan.npy --intensity --ndim 3 --centered --crop 8x16x16 --sparsity 0 -o out.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    messages = capsys.readouterr().err
    assert peak < 3 * scan.nbytes and "sparsity is 0" in messages


@pytest.mark.parametrize(
    ("most", "flags", "is_said"), [(14, "", 1), (99, "", 0), (14, "--saturation 13", 0)]
)
def test_saturation_is_left_out_only_where_it_shows(capsys, most, flags, is_said):
    np.save("data.npy", np.minimum(C, most))
    run(f"solve data.npy --amplitude {KNOWN} --solver fienup --max-steps 2 -o out.npz {flags}")
    assert capsys.readouterr().err.count("are saturated at 14") == is_said


@pytest.mark.slow
def test_spikes_between_the_samples(capsys):
    np.save(
        "s.npy", abs(spike_spectrum(np.array([[0], [3.3], [8.75]]), np.array([2, 1, 3]), (32,)))
    )
    assert (
        run(
            "solve s.npy --amplitude --support 16 --sparsity 3 --spikes -o out.npz --json "
            "--plot a.png"
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["positions"][-1][0] == pytest.approx(8.75, abs=1e-3)


def test_a_raw_pattern_is_prepared():
    rng = np.random.default_rng(0)
    x = np.pad(1 + rng.random((6, 6)), (0, 18))
    clean = np.pad(np.fft.fftshift(magnitudes(x, 2)) ** 2, ((3, 1), (0, 4)), "wrap")
    dark, flat = rng.random((2, 56, 56)) + 0.5
    for name, array in (
        ("raw", np.kron(clean, np.ones((2, 2))) * flat + dark),
        ("dark", dark),
        ("flat", flat),
    ):
        np.save(name, array)
    steps = "--dark dark.npy --flat flat.npy --bin 2 --recenter --crop 24"
    run(
        f"solve raw.npy --intensity {steps} --support 6 --solver hio --restarts 8 --max-steps 300 "
        "-o out.npz"
    )
    assert jp.metrics.correlation(answer(), x) > 0.999


@pytest.mark.slow
def test_the_cache_is_used_bounded_and_harmless(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPHASE_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    command = f"-m jaxphase solve c.npy --amplitude {KNOWN} --solver fienup --max-steps 2 --quiet"

    def messages():
        return subprocess.run([sys.executable, *command.split()], capture_output=True).stderr

    first, x = messages(), answer()
    entries = list(tmp_path.glob("cache/*/*-cache"))
    sizes = [entry.stat().st_size for entry in entries]
    assert len(sizes) >= 3
    written = [entry.stat().st_mtime_ns for entry in entries]
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    assert messages().count(b"cache hit") >= 3 and np.array_equal(answer(), x)
    assert written == [entry.stat().st_mtime_ns for entry in entries]
    monkeypatch.delenv("JAX_LOG_COMPILES")
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-99] + bytes(99))
    assert messages() == first and np.array_equal(answer(), x)
    monkeypatch.setenv("JAXPHASE_CACHE", str(tmp_path / "small"))
    most = sum(sizes) - 1
    program = f"from jaxphase._cli import cache, main; cache._MOST_BYTES = {most}; main()"
    subprocess.run([sys.executable, "-c", program, *command.split()[2:]], capture_output=True)
    assert 0 < sum(entry.stat().st_size for entry in tmp_path.glob("small/*/*-cache")) <= most


def test_the_demo(capsys):
    assert run("demo --json") == 0
    assert json.loads(capsys.readouterr().out)["relative_error"] < 1e-4
    assert Path("demo.png").stat().st_size > 10_000


def test_an_interrupt_during_the_imports_leaves_no_traceback(tmp_path):
    # This stands in for a library that is slow to import.
    (tmp_path / "optax.py").write_text("import os, signal\nos.kill(os.getpid(), signal.SIGINT)\n")
    # A job in the background inherits an ignored SIGINT, so the program sets it as a shell would.
    program = (
        "import os, signal, sys\n"
        "signal.signal(signal.SIGINT, signal.SIG_DFL)\n"
        "os.execv(sys.executable, [sys.executable, '-m', 'jaxphase', '--version'])"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")
