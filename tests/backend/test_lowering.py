"""What can be told of a GPU's program without a GPU."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase.operators import STFT, Fourier, Masks, Matrix
from tests.run.test_solve import EVERY

RNG = np.random.default_rng(0)
SPARSE = {"support": 24, "sparsity": 8}
# The shape of the data, what is known, and the arguments of `solve`.
NAMED = {type(solver).__name__: ((48,), SPARSE, {"solver": solver}) for solver in EVERY}
RECIPES = {
    "sparse": ((48,), SPARSE, {}),
    "dense 1-D": ((48,), {"support": 24, "real": False}, {}),
    "blurred spikes": ((48,), SPARSE | {"operator": Fourier(1 + RNG.random(48))}, {}),
    "basis": (
        (48,),
        {"support": 24},
        {"prior": jp.priors.InBasis(jp.priors.L0(2), jp.priors.DCT())},
    ),
    "crystal": ((32, 32), {"nonnegative": True, "sparsity": 80}, {}),
    "image": ((16, 16), {"support": 8}, {"prior": jp.priors.TotalVariation()}),
    "image with no prior": ((16, 16), {"support": 8}, {}),
    "no support": ((16, 16), {"real": False}, {}),
    "volume": ((8, 8, 8), {"support": 4}, {}),
    "volume with no support": ((8, 8, 8), {"nonnegative": True}, {}),
    "dynamics": ((8, 8, 8), {"sparsity": 9}, {"solver": jp.LearnedDynamics(), "search": True}),
    "masks": ((4, 6, 5), {"operator": Masks(1 + RNG.random((4, 6, 5))), "real": False}, {}),
    "matrix": ((20,), {"operator": Matrix(RNG.normal(size=(20, 30))), "sparsity": 2}, {}),
    "spectrogram": ((9, 26), {"operator": STFT(100, 16, 4)}, {}),
}


def equations(program):
    program = getattr(program, "jaxpr", program)
    for equation in program.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


@pytest.mark.parametrize("name", NAMED | RECIPES)
def test_for_cuda_in_full_precision_with_loops_that_end(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    shape, known, options = (NAMED | RECIPES)[name]
    run = jax.jit(lambda c: jp.solve(jp.problem(amplitude=c, **known), **options).x)
    traced = run.trace(np.ones(shape, np.float32))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if ".dot_general" in line or ".convol" in line]
    assert all("HIGHEST" in line for line in products) and "callback" not in text
    assert products or name in RECIPES

    # A mapped loop evaluates its condition twice, and never ends if the two round differently.
    loops = [equation for equation in equations(traced.jaxpr) if equation.primitive.name == "while"]
    steps = (step for loop in loops for step in equations(loop.params["cond_jaxpr"]))
    assert loops and not {v.aval.dtype.kind for step in steps for v in step.outvars} & {"f", "c"}
