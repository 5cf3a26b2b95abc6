import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxphase as jp
from tests.cases import magnitudes, random_signal, sparse_problem


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_signal_is_drawn_aligned_with_the_truth():
    _, x = sparse_problem()
    _, found, truth = jp.plot.signal(-np.roll(x[::-1], 9), x).axes[0].lines
    np.testing.assert_array_equal(found.get_xydata(), truth.get_xydata())


@pytest.mark.parametrize(
    ("shape", "real", "images"), [((8, 9), True, 2), ((8, 9), False, 3), ((4, 5, 6), False, 3)]
)
def test_reconstructions(shape, real, images):
    x = random_signal(np.random.default_rng(0), shape, real)
    figure = jp.plot.reconstruction(jp.problem(amplitude=magnitudes(x, x.ndim), real=real), x)
    figure.canvas.draw()
    assert sum(len(ax.images) for ax in figure.axes) == images


def test_runs_schedules_and_printing():
    problem, x = sparse_problem()
    solver = jp.FISTAPH(jp.priors.L1([0.1, 0.3, 0.2]), 0.5)
    run, result = (
        jp.unroll(problem, solver, x, 4),
        jp.solve(problem, solver, restarts=5, max_steps=9),
    )
    np.testing.assert_array_equal(
        jp.plot.convergence({"a": run}).axes[0].lines[0].get_ydata(), run.objective
    )
    assert jp.plot.restarts(result).axes[0].lines[0].get_ydata()[0] == pytest.approx(
        result.residual
    )
    drawn = {
        ax.get_title(): ax.lines[0].get_ydata().tolist() for ax in jp.plot.schedules(solver).axes
    }
    assert drawn == {"prior.lam": [0.1, 0.3, 0.2], "momentum": [0.5] * 3}
    assert "resolution 1.00" in jp.plot.prtf(jp.imaging.prtf(problem, x)).axes[0].get_title()
    assert "OUT_OF_STEPS, residual 0." in repr(result) and "45 steps" in repr(result)
    assert "raise max_steps" in result.message


def test_histories_and_several_schedules():
    problem, _ = sparse_problem()
    solver = jp.FISTAPH(jp.priors.L1([0.1, 0.3, 0.2]), 0.5)
    result = jp.solve(problem, solver, restarts=5, max_steps=9, history=True)
    (line,) = jp.plot.convergence(result).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata().T, [result.history_steps, result.history])
    with pytest.raises(ValueError, match="history=True"):
        jp.plot.convergence(result.replace(history=None))
    lam, momentum = jp.plot.schedules({"mine": solver, "paper": jp.FISTAPH(jp.priors.L1(0.2))}).axes
    assert [line.get_label() for line in lam.lines] == ["mine", "paper"]
    assert momentum.lines[1].get_ydata().tolist() == [0, 0, 0.25]


@pytest.mark.parametrize("panels", [1, 2])
def test_every_plot_draws_into_given_axes(panels):
    assert all(
        "ax" in inspect.signature(getattr(jp.plot, name)).parameters for name in jp.plot.__all__
    )
    problem, x = sparse_problem()
    figure, axes = plt.subplots(2, panels)
    assert jp.plot.reconstruction(problem, x, ax=axes[0]) is figure
    assert jp.plot.schedules(jp.FISTAPH(jp.priors.L1(0.2)), jp.FISTAPH(), ax=axes[1]) is figure
    drawn = [part for ax in figure.axes for part in ax.child_axes or [ax]]
    assert len(plt.get_fignums()) == 1 and len(drawn) == 4 and all(ax.lines for ax in drawn)
