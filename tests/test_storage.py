import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase import priors
from tests.cases import sparse_problem

SAVED = Path(__file__).parent / "saved"


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), a, b)


@pytest.mark.parametrize(
    "obj",
    [
        jp.FISTAPH(priors.L1([0.1, 1 / 3]) + priors.Support([True, False]), 0.7, monotone=True),
        jp.Chain([jp.solvers.Shrinkwrap(jp.HIO()), jp.GESPAR()], [3, 4], repeat=2),
        jp.Fienup(priors.InBasis(priors.L0(2), np.eye(3))),
        jp.Fienup(priors.InBasis(priors.L0Penalty(0.1), priors.Wavelet(2))),
        {
            "x": [np.arange(3), None],
            "x.0": np.ones(2),
            "file": np.float32(2),
            "jaxphase": np.ones(1),
        },
    ],
    ids=lambda obj: type(obj).__name__,
)
def test_round_trip(tmp_path, obj):
    jp.save(tmp_path / "saved.any", obj)
    assert_identical(jp.load(tmp_path / "saved.any"), obj)
    assert [path.name for path in tmp_path.iterdir()] == ["saved.any"]


def test_a_loaded_solver_gives_identical_results(tmp_path):
    problem, _ = sparse_problem()
    solver = jp.FISTAPH(priors.L1(np.linspace(0.1, 0.3, 5)))
    result = jp.solve(problem, solver, restarts=3, max_steps=20)
    jp.save(tmp_path / "all.npz", (problem, solver, result))
    problem, solver, loaded = jp.load(tmp_path / "all.npz")
    assert_identical(loaded, result)
    assert_identical(jp.solve(problem, solver, restarts=3, max_steps=20), result)


def test_files_of_format_1_still_open():
    saved = jp.load(SAVED / "format-1.npz")
    result, learned = saved["result"], saved["learned"]
    assert {type(solver).__name__ for solver in saved["solvers"]} >= {"FISTAPH", "Chain", "RRR"}
    assert learned.history["loss"].shape == (2,) and learned.solver.momentum.shape == (3,)
    assert jp.diagnostics.residual(saved["problem"], result.x) == pytest.approx(
        float(result.residual)
    )
    resumed = jp.solve(saved["problem"], saved["solvers"][0], x0=result, max_steps=5, tol=0)
    np.testing.assert_allclose(resumed.x, saved["five steps later"], atol=1e-4)


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "solver.npz"
    jp.save(path, jp.FISTAPH(priors.L1(np.ones(50))))
    whole, entries = path.read_bytes(), dict(np.load(path))
    flipped = whole.replace(np.ones(50).tobytes(), np.zeros(50).tobytes())
    for damaged in (b"", b"hello", whole[:-30], whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged or not a jaxphase file"):
            jp.load(path)
    header = json.loads(str(entries["jaxphase"]))
    for change, message in [
        ({"jaxphase": json.dumps(header | {"format": 99})}, "newer.*upgrade"),
        ({"jaxphase": json.dumps(header).replace("FISTAPH", "os.system")}, "not defined"),
        ({"prior.lam": np.array([{}])}, "damaged"),
    ]:
        np.savez(path, **entries | change)
        with pytest.raises(ValueError, match=message):
            jp.load(path)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="did not write"):
        jp.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "solver"
    jp.save(path, jp.HIO(0.5))
    with pytest.raises(TypeError, match="not data"):
        jp.save(path, priors.Custom(abs))

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        jp.save(path, jp.HIO(0.7))
    assert jp.load(path).beta == 0.5 and list(tmp_path.iterdir()) == [path]
