import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxphase as jp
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
        (f"solve centred.csv --amplitude {KNOWN}", "add --centered"),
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
    assert run(command) == 0
    assert calls == [2, 2, 2, 1] and recovered(answer(), x).all()
    assert not list(Path().glob("*.parts"))


@pytest.mark.parametrize("source", ["", "signals.npy --signals"])
def test_a_learned_solver_is_used_from_its_file(source):
    np.save("signals.npy", sparse_signals(2, 8, 50))
    assert (
        run(f"learn {source} --support 64 --sparsity 8 --steps 6 --updates 3 -o s.npz --plot s.png")
        == 0
    )
    assert run(f"solve c.npy --amplitude {KNOWN} --solver s.npz --restarts 7") == 1
    assert jp.load("out.npz").recipe == "LearnedFISTAPH"


def test_the_demo(capsys):
    assert run("demo --json") == 0
    assert json.loads(capsys.readouterr().out)["relative_error"] < 1e-4
    assert Path("demo.png").stat().st_size > 10_000
