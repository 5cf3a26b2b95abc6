"""Under `jit` on a CPU, `solve` hands its work to the host, and elsewhere keeps it."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._backend import kept, offload, programs
from tests.cases import magnitudes, recovered, sparse_signals

X = sparse_signals(0, 3, 4, n=32)
AMPLITUDE = magnitudes(X)


def problems(amplitude):
    return jp.problem(amplitude=amplitude, support=16, sparsity=3, ndim=1)


def search(amplitude, **options):
    return jp.solve(problems(amplitude), max_steps=20_000, **options)


def named(prior):
    return jp.solve(problems(AMPLITUDE), jp.FISTAPH(prior), restarts=1024, max_steps=70)


def is_offloaded(function, *arguments, **options):
    return "callback" in jax.jit(function).trace(*arguments).lower(**options).as_text()


def test_a_jitted_search_is_the_eager_one():
    jitted, eager = jax.jit(search)(AMPLITUDE), search(AMPLITUDE)
    assert is_offloaded(search, AMPLITUDE) and eager.solved.all()
    for found, expected in zip(jax.tree.leaves(jitted), jax.tree.leaves(eager), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    keys = jax.random.split(jax.random.key(0), (2, 2))
    assert jax.vmap(jax.vmap(lambda key: search(AMPLITUDE, key=key).solved))(keys).all()


def test_a_long_run_of_a_named_solver_is_offloaded_and_a_short_one_is_not():
    def short(lam):
        return jp.solve(problems(AMPLITUDE), jp.FISTAPH(jp.priors.L1(lam)), restarts=2, max_steps=9)

    def long(lam):
        return named(jp.priors.L1(lam))

    assert is_offloaded(long, 0.2) and not is_offloaded(short, 0.2)
    jitted = jax.jit(long)(0.2)
    np.testing.assert_allclose(jitted.residual, long(0.2).residual, rtol=1e-3)
    later = jp.solve(problems(AMPLITUDE), jp.FISTAPH(jp.priors.L1(0.2)), x0=jitted, max_steps=3)
    assert recovered(later.x, X).all()


def test_a_users_code_is_offloaded_unless_it_holds_traced_values():
    def shrink(x, level):
        return x - jnp.clip(x, -level, level)

    def closed_over(level):
        return named(jp.priors.Custom(lambda x, _: shrink(x, level))).x

    assert is_offloaded(lambda lam: named(jp.priors.Custom(shrink, lam=lam)).x, 0.2)
    assert not is_offloaded(closed_over, 0.2)
    assert recovered(jax.jit(closed_over)(0.2), X).all()
    with pytest.raises(ValueError, match="must keep both"):
        jax.jit(lambda: named(jp.priors.Custom(lambda x, _: x[1:])))()


def test_exports_other_platforms_and_meshes_get_the_pure_program():
    def answer(amplitude, **options):
        return search(amplitude, **options).x

    assert not is_offloaded(answer, AMPLITUDE, lowering_platforms=("cuda",))
    mesh = jax.make_mesh((1,), ("work",))
    assert not is_offloaded(lambda amplitude: answer(amplitude, mesh=mesh), AMPLITUDE)
    exported = jax.export.export(jax.jit(answer))(AMPLITUDE)
    np.testing.assert_allclose(exported.call(AMPLITUDE), answer(AMPLITUDE), atol=1e-3)


@pytest.mark.parametrize("lacking", ["client", "callback"])
def test_without_jaxs_private_parts_it_is_pure(monkeypatch, lacking):
    if lacking == "client":
        monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")
        monkeypatch.setattr(offload, "_new_device", offload._new_device.__wrapped__)
    else:
        monkeypatch.delattr(offload.mlir, "emit_python_callback")
    lowered = jax.jit(lambda lam: named(jp.priors.L1(lam)).x).lower(0.2)
    assert "callback" not in lowered.as_text() and recovered(lowered.compile()(0.2), X).all()


def test_double_precision_reaches_the_host(double):
    result = jax.jit(search)(magnitudes(X.astype(float)))
    assert result.x.dtype == np.float64 and result.residual.max() < 1e-12


def test_only_a_cpu_gets_lower_optimisation(monkeypatch):
    def program(function, kind, compiler_options=None):
        options.append(compiler_options)
        if len(options) == 3:
            raise InterruptedError

    for is_cpu in (True, False):
        options = []
        monkeypatch.setattr(programs, "on_cpu", lambda is_cpu=is_cpu: is_cpu)
        monkeypatch.setattr(kept, "program", program)
        with pytest.raises(InterruptedError):
            search(AMPLITUDE)
        assert any(options) == is_cpu


@pytest.mark.parametrize("calls", [36, pytest.param(1000, marks=pytest.mark.heavy)])
def test_mixed_calls_from_many_threads_with_xlas_own_options(calls):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-m", "tests.backend.offload_program", str(calls)],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0 and not done.stderr, done.stderr[-3000:]
    assert f"{calls} of {calls} right" in done.stdout


@pytest.mark.slow
def test_ctrl_c_raises_and_ends_the_work():
    command = [sys.executable, "-m", "tests.backend.interrupted_program"]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.count("left 0") == 4 and not done.stderr, done.stdout + done.stderr[-3000:]


@pytest.mark.slow
def test_a_prior_may_close_over_a_mapped_or_differentiated_value():
    def size(make, level, solver=jp.FISTAPH):
        return abs(jp.solve(problems(AMPLITUDE[:1]), solver(make(level)), x0=X[:1]).x).sum()

    def closing(level):
        return jp.priors.Custom(lambda x, _: x - jnp.clip(x, -level, level))

    levels = jnp.array([0.1, 0.2])
    swept = jax.vmap(lambda level: size(closing, level))(levels)
    np.testing.assert_allclose(swept, [size(jp.priors.L1, it) for it in levels], rtol=1e-3)
    slope = jax.grad(lambda level: size(closing, level))(0.15)
    assert slope == pytest.approx(float(swept[1] - swept[0]) / 0.1, rel=0.02)
    with pytest.raises(TypeError, match="no gradient with RRR"):
        jax.grad(lambda level: size(closing, level, lambda prior: jp.RRR(prior=prior)))(0.15)
