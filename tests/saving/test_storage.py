import collections
import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase import priors
from jaxphase._saving.schema import SCHEMA, home_of
from tests.cases import sparse_problem

SAVED = Path(__file__).parents[1] / "saved"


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


def one_of_everything():
    operators, solvers = jp.operators, jp.solvers
    every = (
        operators.Fourier([1.0, 2]),
        operators.Masks(np.ones((2, 2))),
        operators.Matrix(np.eye(2)),
    )
    problems = [
        jp.problem(amplitude=abs(operator(np.ones(2))), operator=operator) for operator in every
    ]
    stft = operators.STFT(8, 4, 2)
    problems.append(jp.problem(intensity=np.ones((3, 5)), operator=stft, noise="poisson"))
    prior = priors.L1(0.2) + priors.L0(8) + priors.Box(-1, 9) + priors.NonNegative()
    bases = [priors.InBasis(prior, b) for b in (priors.DCT(), priors.Wavelet(), np.eye(2))]
    others = priors.L0Penalty(0.1), priors.Support([True]), priors.TotalVariation()
    others += priors.Modulus([1.0, 2.0]), priors.MaxModulus(2.0)
    others += (operators.Propagation((8, 8), [1.0, 2.0], wavelength=0.5, pixel=1.0),)
    wrappers = solvers.HalfSupport, solvers.LimitMissingPower, solvers.Shrinkwrap
    plain = jp.Fienup, jp.FISTAPH, jp.WirtingerFlow, jp.GESPAR, jp.RAAR, jp.RRR, jp.DifferenceMap
    stages = [kind() for kind in plain] + [kind(jp.HIO()) for kind in wrappers]
    stages += [jp.SmoothFISTAPH(trained_steps=9), jp.LearnedFISTAPH(priors.L1(0.1))]
    stages += [jp.Annealer(), jp.LearnedDynamics()]
    one = np.ones(1)
    results = (
        jp.Result(*[one] * 6, (one,), "kind", "recipe", rivals=one, agreement=one, outliers=one),
        jp.optics.Reconstruction(*[one] * 6, (), "", "recipe", distances=one, shifts=one),
        jp.optics.Hologram(*[one] * 5),
        jp.ptycho.ScanSolver(),
        jp.Detector(one, 2.0, 0.5, 255, False),
        jp.ptycho.ScanResult(
            *[one] * 5,
            "message",
            *(0.5, 0.1, jp.ptycho.Calibration(one, one, 3.0, False, 1.0, "lens"), ("gains",)),
            *[one] * 8,
            *("far", False),
        ),
        jp.Unrolled(one, one, one, trajectory=one),
        jp.Spikes(*[one] * 6),
        jp.Comparison(one, *[{"AM": one}] * 4, {"AM": 0.5}, (4, "wide")),
        jp.training.smoothed(jp.FISTAPH(priors.L0(), cooling=0.5)),
        jp.Learned(jp.Chain(stages, [1] * len(stages)), {"loss": one}),
    )
    return problems, bases, others, results


def test_every_class_loads_in_a_fresh_process(tmp_path):
    jp.save(tmp_path / "all.npz", everything := one_of_everything())
    header = str(np.load(tmp_path / "all.npz")["jaxphase"])
    modules = jp, priors, jp.solvers, jp.operators, jp.optics
    public = [item for module in modules for item in vars(module).values()]
    bases = {"Solver", "Prior", "Basis", "Operator", "Model", "Signal", "Custom"}
    for cls in (
        kind for kind in public if dataclasses.is_dataclass(kind) and kind.__name__ not in bases
    ):
        (name,) = (name for name, layout in SCHEMA.items() if layout.home == home_of(cls))
        assert f'"class": "{name}"' in header
        assert set(SCHEMA[name].fields.values()) == {f.name for f in dataclasses.fields(cls)}
    program = "import sys, jaxphase as jp; jp.save(sys.argv[2], [*map(jp.load, sys.argv[1::2])])"
    paths = tmp_path / "all.npz", tmp_path / "again.npz", SAVED / "format-1-sum.npz"
    subprocess.run([sys.executable, "-c", program, *paths], check=True)
    again, released = jp.load(tmp_path / "again.npz")
    assert_identical(again, everything)
    assert released.prior.terms[1].k == 8


def test_keys_of_every_generator_and_masks_are_kept(tmp_path):
    keys = [jax.random.key(7, impl=name) for name in ("threefry2x32", "rbg", "unsafe_rbg")]
    masked = np.ma.masked_array([1, 2, 3], [False, True, False], fill_value=-1)
    jp.save(tmp_path / "saved", (keys, masked))
    loaded, again = jp.load(tmp_path / "saved")
    assert all(a.dtype == b.dtype and a == b for a, b in zip(loaded, keys, strict=True))
    assert again.filled().tolist() == [1, -1, 3] and again.data[1] == 2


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
        ({"prior.lam": np.array(["1"])}, "holds no numbers"),
        ({"jaxphase": json.dumps(header).replace('{"numpy": "prior.lam"}', '"1"')}, "lam is a str"),
        (
            {
                "jaxphase": json.dumps(header).replace(
                    '"L1", "fields": {"lam"', '"HIO", "fields": {"beta"'
                )
            },
            "prior is a HIO",
        ),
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


HASHED = []


@dataclasses.dataclass(frozen=True)
class Key:
    number: float

    def __hash__(self):
        HASHED.append(self)
        return 1


class Tabled(priors.Prior):
    table: object


@pytest.mark.parametrize("kind", [dict, collections.OrderedDict])
def test_loading_hashes_no_key_by_its_own_code(tmp_path, kind):
    jp.save(tmp_path / "named", Tabled(kind({"a": 1.0, "b": 2.0})))
    assert jp.load(tmp_path / "named").table == kind({"a": 1.0, "b": 2.0})
    jp.save(tmp_path / "keyed", Tabled(kind({Key(1.0): 1.0})))
    HASHED.clear()
    with pytest.raises(ValueError, match="not known to be plain data"):
        jp.load(tmp_path / "keyed")
    assert not HASHED
