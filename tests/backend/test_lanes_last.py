import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._backend.lanes_last import to_back, to_front, vmap_last


def many_operations(x, matrices, k):
    y = jnp.einsum("ab,acb->ca", x, matrices)[::-1] + x.sum()
    y = jnp.concatenate([y.T.ravel(), matrices[k, 0], jnp.pad(x[k], 1)])
    return jnp.where(y > 0, jnp.cumsum(y), jnp.max(x, 1)[1]), matrices.sum(), x @ x.T


def test_it_equals_vmap():
    rng = np.random.default_rng(0)
    x, matrices = (rng.normal(size=shape).astype(np.float32) for shape in ((3, 4, 5), (3, 2, 4)))
    arguments = x, matrices, np.int32(1)
    ours = vmap_last(many_operations, (x[..., 0], *arguments[1:]))
    expected = jax.jit(jax.vmap(many_operations, (-1, None, None), -1))(*arguments)
    for found, wanted in zip(jax.jit(ours)(*arguments), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5, strict=True)


def test_control_flow_is_declined():
    assert vmap_last(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), (1.0,)) is None


def test_lanes_are_filled_to_whole_vectors_and_come_back():
    x = jnp.arange(3 * 7 * 2).reshape(3, 7, 2)
    assert to_back(x).shape == (2, 32)
    np.testing.assert_array_equal(to_front(to_back(x), (3, 7)), x)


@pytest.mark.parametrize(
    ("n", "solver"),
    [
        (31, jp.FISTAPH(jp.priors.L1([0.1, 0.2]), monotone=True, adaptive_restart=True)),
        (128, jp.FISTAPH(jp.priors.L1(0.2))),
        (600, jp.LearnedFISTAPH(jp.priors.L1(0.2), jump=0.5, memory=0.3)),
    ],
)
def test_many_lanes_give_what_unroll_gives(double, n, solver):
    rng = np.random.default_rng(n)
    support, missing = np.arange(n) < n // 2, rng.random((3, n)) < 0.05
    support[3] = False
    amplitude = abs(np.fft.fft(rng.normal(size=(3, n)) * support))
    problem = jp.problem(amplitude=amplitude, support=support, missing=missing, ndim=1)
    starts = rng.normal(size=(3, 9, n))
    result = jp.solve(problem, solver, x0=starts, max_steps=6)
    unrolled = np.asarray(jp.unroll(problem, solver, starts, 6).x)
    best = unrolled[np.arange(3), np.argmin(result.restart_residuals, 1)]
    np.testing.assert_allclose(result.x, best, atol=1e-9)


@pytest.mark.slow
def test_a_run_among_many_resumes_exactly(double):
    x = jp.signals.sparse(0, 128, 12)
    problem = jp.problem(amplitude=jp.signals.measure(x), support=64)
    solver = jp.LearnedFISTAPH(jp.priors.L1(0.2), memory=0.3)
    starts = np.tile(np.random.default_rng(0).normal(size=128), (8, 1))
    half = jp.solve(problem, solver, x0=starts, max_steps=5, tol=0)
    resumed = jp.solve(problem, solver, x0=half, max_steps=5, tol=0)
    np.testing.assert_allclose(resumed.x, jp.unroll(problem, solver, starts[0], 10).x, atol=1e-9)
