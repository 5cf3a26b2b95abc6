"""The paper's lemmas, on seeded random problems with noisy, asymmetric data."""

import jax
import numpy as np
import pytest

import jaxphase as jp
from jaxphase import diagnostics
from tests import reference
from tests.cases import magnitudes

LAM, SUPPORT = 0.3, np.arange(21) < 9
PRIOR = jp.priors.L1(LAM)


@pytest.fixture(params=range(5))
def case(request, double):
    rng = np.random.default_rng(request.param)
    c = abs(magnitudes(rng.normal(size=21) * SUPPORT) + 0.05 * rng.normal(size=21))
    return jp.problem(amplitude=c, support=9), c, *(rng.normal(size=(2, 21)) * SUPPORT)


def test_amplitude_identity(case):
    problem, c, x, _ = case
    z = np.asarray(diagnostics.project(problem, x))
    np.testing.assert_allclose(magnitudes(z), c)
    misfit = np.sum((magnitudes(x) - c) ** 2) / 42
    assert np.sum(abs(x - z) ** 2) / 2 == pytest.approx(misfit)
    assert diagnostics.objective(problem, x, PRIOR) == pytest.approx(misfit + LAM * abs(x).sum())
    assert diagnostics.objective(problem, x + 1, PRIOR) == np.inf


def test_majorisation(case):
    problem, _, x, y = case
    assert diagnostics.majorizer(problem, x, y, PRIOR) > diagnostics.objective(problem, y, PRIOR)
    tight = float(diagnostics.majorizer(problem, x, x, PRIOR))
    assert tight == pytest.approx(float(diagnostics.objective(problem, x, PRIOR)))


def test_the_envelope_has_the_stated_gradient(case):
    problem, _, x, y = case
    z, direction = x + 1j * y + 0.1, np.roll(y, 3) + 1j * np.roll(x, 5)
    ahead, behind = (diagnostics.envelope(problem, z + h * direction, PRIOR) for h in (1e-6, -1e-6))
    gradient = np.asarray(diagnostics.envelope_gradient(problem, z, PRIOR))
    np.testing.assert_allclose(gradient, z - reference.soft(z.real, LAM) * SUPPORT, atol=1e-12)
    assert (ahead - behind) / 2e-6 == pytest.approx(np.vdot(gradient, direction).real, rel=1e-6)


def test_fienup_is_projected_gradient(case):
    problem, _, x, _ = case
    z = np.asarray(diagnostics.project(problem, x))
    for _ in range(6):
        z = z - np.asarray(diagnostics.gradient_mapping(problem, z, PRIOR))
    run = jp.unroll(problem, jp.Fienup(PRIOR), x, 7)
    np.testing.assert_allclose(run.x, reference.soft(z.real, LAM) * SUPPORT, atol=1e-10)
    assert run.objective[-1] == pytest.approx(float(diagnostics.objective(problem, run.x, PRIOR)))


def test_sufficient_decrease(case):
    problem, _, x, _ = case
    value = diagnostics.objective(problem, x, PRIOR)
    for _ in range(25):
        run = jax.tree.map(np.asarray, jp.unroll(problem, jp.Fienup(PRIOR), x, 1))
        assert run.objective[0] + np.sum((run.x - x) ** 2) / 2 <= value + 1e-12
        x, value = run.x, run.objective[0]


@pytest.mark.parametrize("solver", [jp.FISTAPH(PRIOR, monotone=True), jp.WirtingerFlow(PRIOR)])
def test_descent_methods_descend(case, solver):
    problem, _, x, _ = case
    objective = np.asarray(jp.unroll(problem, solver, x, 80).objective)
    assert (np.diff(objective) <= 1e-10).all()
    assert objective[-1] < objective[0]
