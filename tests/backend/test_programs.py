"""The compiled programs that the library keeps, and the settings that its threads run under."""

import collections
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._backend import kept, parallel
from jaxphase._cli import cache


@pytest.mark.parametrize("limit", [("_MOST_PROGRAMS", 6), ("_MOST_SHARE", 0.0)])
def test_old_programs_are_dropped_and_the_users_are_not(monkeypatch, compilations, limit):
    for name, value in (("_programs", collections.OrderedDict()), ("_FEWEST_PROGRAMS", 2), limit):
        monkeypatch.setattr(kept, name, value)

    # In a process that has run many tests, collecting garbage takes seconds.
    monkeypatch.setattr(kept.gc, "collect", lambda: None)

    def doubled(x):
        return 2 * x

    users = jax.jit(lambda x: x + 1)
    users(np.ones(3))
    for size in range(1, 15):
        assert kept.call(doubled, np.ones(size)).sum() == 2 * size
    compilations.clear()
    users(np.ones(3))
    kept.call(doubled, np.ones(14))
    assert not compilations
    kept.call(doubled, np.ones(1))
    assert len(compilations) == 1


def test_workers_run_under_the_callers_settings():
    def settings():
        return jax.config.jax_default_matmul_precision, jax.config.jax_debug_nans

    seen = set()
    prior = jp.priors.Custom(lambda x, step: seen.add(settings()) or x)
    problem = jp.problem(amplitude=abs(np.fft.fft([3, 1, 0, 0])), support=2)
    with jax.default_matmul_precision("highest"), jax.debug_nans(True):
        jp.solve(problem, jp.Fienup(prior), restarts=1, max_steps=2)
    assert seen == {("highest", True)}
    assert parallel.submit(settings).result() == (None, False)


@pytest.mark.parametrize(
    ("mode", "owner", "is_used"), [(0o700, 0, True), (0o777, 0, False), (0o700, 1, False)]
)
def test_a_cache_must_be_the_users_alone(tmp_path, monkeypatch, capsys, mode, owner, is_used):
    (folder := tmp_path / "cache").mkdir()
    folder.chmod(mode)
    monkeypatch.setenv("JAXPHASE_CACHE", str(folder))
    monkeypatch.setattr(os, "getuid", lambda user=os.getuid(): user + owner)  # noqa: B008
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        with cache.compiled_programs(True):
            assert bool(jax.config.jax_compilation_cache_dir) == is_used
    finally:
        jax.config.update("jax_compilation_cache_dir", shared)
    assert ("others can write" in capsys.readouterr().err) != is_used


@pytest.mark.slow
def test_a_batch_of_several_groups_under_jit_is_lean_and_right():
    x = jp.signals.sparse(0, 32, 2, batch=100_003)
    amplitude = abs(np.fft.fft(x)).astype(np.float32)

    def solve(amplitude):
        problems = jp.problem(amplitude=amplitude, support=16, ndim=1)
        return jp.solve(problems, jp.Fienup(), restarts=1, max_steps=2, tol=0)

    compiled = jax.jit(solve).lower(amplitude).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * amplitude.nbytes
    traced, eager = compiled(amplitude), solve(amplitude)
    assert (np.asarray(traced.iterations) == 2).all()
    assert np.mean(abs(np.asarray(traced.x) - np.asarray(eager.x)).max(1) < 1e-3) > 0.999


def test_a_thread_can_solve_after_the_main_script_has_ended():
    program = """
import threading, jaxphase as jp
def work():
    threading.main_thread().join()
    print(jp.solve(jp.problem(amplitude=[2.0, 2, 2, 2], support=1), jp.Fienup(), restarts=1))
threading.Thread(target=work).start()
"""
    assert b"residual" in subprocess.check_output([sys.executable, "-c", program])


def test_the_applications_are_imported_when_used_or_loaded(tmp_path):
    jp.save(tmp_path / "solver.npz", jp.ptycho.ScanSolver())
    program = """
import sys, jaxphase as jp, jaxphase._cli
print([name for name in ("crystals", "optics", "ptycho") if f"jaxphase.{name}" in sys.modules])
print(type(jp.load("solver.npz")).__name__, jp.optics.hologram.__name__)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed.split() == ["[]", "ScanSolver", "hologram"]
