"""Every kind of problem can be solved at every size. JAXPHASE_SWEEP sets how many are traced."""

import os
import warnings

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._backend import dft
from tests.cases import magnitudes


def test_a_widened_transform_keeps_its_layout():
    for n in range(2, 2049):
        for box in (n // 2, n // 3 + 1, n - 1):
            values = np.arange(n)
            for transform in (
                dft.FactoredDFT((n,), (box,), True),
                dft.choose((n,), (box,), True, True),
            ):
                np.testing.assert_array_equal(
                    transform.widened().arrange(values), transform.arrange(values)
                )


def drawn(seed):
    """A signal, a function from its magnitudes to its problem, and the arguments of `solve`."""
    rng = np.random.default_rng(seed)

    def sometimes(chance=0.35):
        return bool(rng.random() < chance)

    ndim = int(rng.choice([1, 1, 1, 2, 3]))
    grid = tuple(int(rng.integers(4, (2049, 80, 20)[ndim - 1])) for _ in range(ndim))
    box = tuple(int(rng.integers(2, n // 2 + 1)) for n in grid)
    real, centered = not sometimes(), sometimes()
    x = np.pad(rng.random(box), [(0, n - b) for n, b in zip(grid, box, strict=True)])
    known = {"real": real, "centered": centered, "nonnegative": real and sometimes()}
    known["support"] = [box, box, np.roll(x, 3) > x.max() / 2, None][rng.integers(4)]
    known["sparsity"] = (
        None if sometimes() else 1 + (ndim > 1) * min(x.size // 64, 69) * (known["support"] is None)
    )
    known["missing"] = (
        (rng.random(grid) < 0.1) & (np.indices(grid).sum(0) > 0) if sometimes() else None
    )
    known["noise"] = [None, None, 0.1, "poisson", rng.random(grid)][rng.integers(5)]
    known["operator"] = jp.operators.Fourier(0.5 + rng.random(grid)) if sometimes(0.15) else None
    options = [
        {},
        {"x0": x},
        {"solver": jp.FISTAPH(jp.priors.L1(0.1))},
        {"solver": jp.SmoothFISTAPH(), "search": True},
        {"prior": jp.priors.TotalVariation()},
        {"prior": jp.priors.InBasis(jp.priors.L0(2), jp.priors.DCT(), exact=False)},
    ][rng.choice(6, p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1])]
    return x.astype(np.float64 if sometimes() else np.float32), known, options


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXPHASE_SWEEP", "14"))))
def test_random_requests_trace(seed):
    x, known, options = drawn(seed)
    with jax.enable_x64(x.dtype == np.float64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning)
        problem = jp.problem(amplitude=magnitudes(x, x.ndim), **known)
        result = jax.eval_shape(lambda problem: jp.solve(problem, **options), problem)
    assert result.x.shape == x.shape and result.residual.dtype == x.dtype


@pytest.mark.parametrize(("n", "support", "traced"), [(512, 256, False), (390, 130, True)])
def test_sizes_whose_widened_transform_would_split_otherwise(n, support, traced):
    x = np.zeros(n)
    x[[0, 3, 10, 24, 41]] = [1, 2, -3, 4, 5]
    problem = jp.problem(amplitude=magnitudes(x), support=support, sparsity=5)
    result = (jax.jit(jp.solve) if traced else jp.solve)(problem)
    assert result.solved and jp.metrics.relative_error(result.x, x) < 1e-4
