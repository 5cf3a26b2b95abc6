"""With a GPU's layout, on the CPU: the same answers, from data that stay put, with few waits."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxphase as jp
from bench.gpu import jobs
from bench.gpu.layout import counted
from jaxphase._backend import layout, machine
from jaxphase._backend.dft.base import irfft
from jaxphase._util.selection import Segments
from tests.cases import recovered, sparse_problem


@pytest.fixture
def small_card(monkeypatch):
    monkeypatch.setattr(layout, "_DEVICE_SAMPLES", 2**17)


@pytest.mark.rate
def test_a_batch_goes_up_once_and_keeps_the_lanes_busy(small_card):
    problems, x = sparse_problem(sparsity=12, count=640)
    with counted() as counts:
        result = jp.solve(problems)
    assert result.solved.all() and recovered(result.x, x).all()
    assert counts.uploaded < 2 * problems.amplitude.nbytes
    assert counts.active > 0.6 * counts.offered


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: jobs.steps(64, 700), lambda: jobs.image(32)])
def test_the_host_waits_once_in_sixteen_steps_at_most(make):
    job = make()
    with counted(predicates=True) as counts:
        job()
    assert counts.predicates > 10 and counts.steps_a_wait >= 16


def test_a_named_solver_ends_as_on_a_cpu(monkeypatch):
    monkeypatch.setattr(layout, "_DEVICE_SAMPLES", 2**15)
    problems, _ = sparse_problem(count=3)
    options = {"restarts": 601, "max_steps": 5, "history": True}
    with jobs.gpu_layout():
        found = jp.solve(problems, jobs.FISTAPH, **options)
    expected = jp.solve(problems, jobs.FISTAPH, **options)
    for name in ("x", "status", "iterations", "restart_residuals", "history"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=2e-3)


def test_an_epoch_is_one_launch_and_sends_no_frame():
    with jobs.gpu_layout():
        job = jobs.epoch(32, 37)
    with counted() as counts:
        state, misfit = job()
    expected, expected_misfit = jobs.epoch(32, 37)()
    assert counts.launches == 1 and counts.uploaded < 4 * 32 * 32
    np.testing.assert_allclose(state.object, expected.object, atol=1e-3)
    assert misfit == pytest.approx(expected_misfit, rel=1e-3)


def test_images_get_more_runs_where_there_is_room():
    problem = jobs.image_problem(128)
    with jobs.gpu_layout():
        wide = jax.eval_shape(lambda: jp.solve(problem, jp.HIO(), max_steps=1))
    narrow = jax.eval_shape(lambda: jp.solve(problem, jp.HIO(), max_steps=1))
    assert (narrow.restart_residuals.size, wide.restart_residuals.size) == (6, 100)


@pytest.mark.parametrize(
    "make",
    [lambda: jobs.image(512), lambda: jobs.hologram(512), lambda: jobs.update(1024)],
)
def test_what_cannot_fit_on_the_card_is_refused_with_its_size(monkeypatch, make):
    job = make()
    monkeypatch.setattr(machine, "device_bytes", lambda: 1e7)
    with jobs.gpu_layout(), pytest.raises(MemoryError, match=r"GB .* the accelerator has"):
        job()


def test_no_imaginary_part_reaches_the_real_frequencies(monkeypatch):
    monkeypatch.setattr(jax.numpy.fft, "irfft", lambda spectrum, n: spectrum.imag)
    with jobs.gpu_layout():
        ones = jax.numpy.ones((1, 4))
        assert irfft(ones, ones, 6).tolist() == [[0, 1, 1, 0]]
        assert irfft(ones, ones, 7).tolist() == [[0, 1, 1, 1]]


@pytest.mark.parametrize("xp", [np, jax.numpy])
def test_segments_agree_with_a_table_and_build_none(xp):
    rng = np.random.default_rng(0)
    rows, values = rng.integers(0, 3000, 4000, np.int32), np.float32(rng.integers(0, 5, 4000))
    table = np.where(np.arange(3000)[:, None] == rows, values, np.inf)
    each, has_any = Segments(xp, xp.asarray(rows), 3000), np.isfinite(table).any(1)
    np.testing.assert_array_equal(each.min(xp.asarray(values)), table.min(1))
    np.testing.assert_array_equal(
        each.sum(xp.asarray(values > 2)), ((table > 2) & (table < 5)).sum(1)
    )
    np.testing.assert_array_equal(
        each.argmin(xp.asarray(values))[has_any], table.argmin(1)[has_any]
    )
    np.testing.assert_allclose(
        each.sum(xp.asarray(values / 8)), np.nan_to_num(table, posinf=0).sum(1) / 8
    )
    tracemalloc.start()
    each.argmin(xp.asarray(values))
    assert tracemalloc.get_traced_memory()[1] < table.size / 10
    tracemalloc.stop()
