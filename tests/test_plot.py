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
