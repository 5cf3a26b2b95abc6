import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._backend import dft
from jaxphase._problem.build import build_model
from jaxphase._util.selection import _by_bisection, _by_sorting, _by_top_k
from tests import reference
from tests.cases import random_signal

SHAPES = [
    ((128,), (64,), True),
    ((31,), (13,), True),
    ((7,), (7,), True),
    ((256,), (101,), True),
    ((45,), (45,), True),
    ((1,), (1,), True),
    ((4,), (1,), True),
    ((30,), (30,), True),
    ((26,), (7,), True),
    ((33,), (9,), False),
    ((12, 9), (5, 4), True),
    ((9, 12), (9, 7), False),
    ((6, 7, 8), (3, 4, 5), True),
    ((5, 4, 3), (2, 2, 3), False),
]


@pytest.mark.filterwarnings("ignore:.*(symmetric|centred)")
@pytest.mark.parametrize(("grid", "box", "real"), SHAPES)
def test_every_transform_projects_like_numpy(double, grid, box, real):
    rng = np.random.default_rng(0)
    c, missing = rng.uniform(0.5, 2, grid), rng.random(grid) < 0.15
    problem = jp.problem(amplitude=c, missing=missing, support=box, real=real)
    inside = tuple(map(slice, box))
    spread, boxed = random_signal(rng, grid, real), np.zeros(grid, float if real else complex)
    boxed[inside] = spread[inside]

    for transform in dft.every(grid, box, real):

        @jax.jit
        def run(x, transform=transform):
            model = build_model(problem, transform=transform)
            whole = model.start(x)
            both = [(model.project(s).box, model.misfit(s)) for s in (whole, model.lift(whole.box))]
            return both, model.scale

        for x, cropped in ((spread, boxed), (0 * spread, 0 * spread)):
            outputs, scale = jax.tree.map(np.asarray, run(x))
            for (projected, misfit), seen in zip(outputs, (x, cropped), strict=True):
                expected = reference.project(seen + 0.0, c, ~missing, real)[inside]
                if x.any() or grid == (128,):  # NumPy's own phase of -0.0 is not always 0.
                    np.testing.assert_allclose(projected * scale, expected, atol=1e-11)
                errors = (abs(np.fft.fftn(seen)) - c)[~missing]
                assert misfit * scale**2 == pytest.approx(errors @ errors / (2 * c.size))


def test_the_choice_follows_the_size():
    chosen = [type(dft.choose((n,), (n // 2,), True)).__name__ for n in (128, 256, 4096)]
    assert chosen == ["FoldedDFT", "WholeFFT", "WholeFFT"]
    wide = [dft.choose((n,), (n // 2,), True, True) for n in (61, 512, 1024, 2**14)]
    assert [type(t).__name__ for t in wide] == ["FoldedDFT", "FactoredDFT", "WholeFFT", "WholeFFT"]
    assert isinstance(dft.choose((128,), (64,), True, True), dft.ParityDFT)
    assert isinstance(dft.choose((64, 64), (16, 16), False), dft.PrunedFFT)


@pytest.mark.parametrize(
    "select", [_by_bisection, _by_top_k, lambda row, k: _by_sorting(row, np.int32(k))]
)
@pytest.mark.parametrize("k", [1, 7, 39])
def test_selection_equals_a_stable_sort(select, k):
    rng = np.random.default_rng(k)
    rows = [
        rng.random((20, 40)),
        rng.integers(0, 3, (20, 40)),
        10 ** rng.uniform(-30, 30, (20, 40)),
    ]
    values = np.concatenate([*rows, np.ones((1, 40)), np.zeros((1, 40))]).astype(np.float32)
    mask = jax.jit(jax.vmap(lambda row: select(row, k)))(values)
    expected = np.argsort(np.argsort(-values, stable=True), stable=True) < k
    np.testing.assert_array_equal(np.where(mask, values, 0), np.where(expected, values, 0))
