import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.optimize

import jaxphase as jp
from jaxphase.priors import (
    DCT,
    L0,
    L1,
    Box,
    Custom,
    InBasis,
    L0Penalty,
    NonNegative,
    Support,
    TotalVariation,
    Wavelet,
)
from tests import reference
from tests.cases import magnitudes, random_signal

MASK = np.array([True, False, True, True, True])
# Each prior with its cost for one entry.
TERMS = {
    "l1": (L1(0.4), lambda y, i: 0.4 * abs(y)),
    "count": (L0Penalty(0.3), lambda y, i: 0.3 * (y != 0)),
    "box": (Box(-0.5, 1.0), lambda y, i: np.where((y < -0.5) | (y > 1), np.inf, 0)),
    "sign": (NonNegative(), lambda y, i: np.where(y < 0, np.inf, 0)),
    "support": (Support(MASK), lambda y, i: np.where((y != 0) & ~MASK[i], np.inf, 0)),
    "two": (L0(2), lambda y, i: 0 * y),
}
SUMS = [names for size in (1, 2, 3, 6) for names in itertools.combinations(TERMS, size)]


@pytest.mark.parametrize("names", SUMS, ids="+".join)
def test_prox_against_brute_force(names):
    prior = sum((TERMS[name][0] for name in names[1:]), TERMS[names[0]][0])
    points = np.random.default_rng(1).normal(size=(20, 5)).astype(np.float32) * 1.5
    grid = np.arange(-2500, 2501) / 500
    for x, y in zip(points, np.asarray(jax.jit(jax.vmap(prior.prox))(points)), strict=True):

        def cost(values, i, x=x):
            return (values - x[i]) ** 2 / 2 + sum(TERMS[name][1](values, i) for name in names)

        free = np.array([cost(grid, i).min() for i in range(5)])
        zero = np.array([cost(np.zeros(()), i) for i in range(5)])
        allowed = 2 if "two" in names else 5
        best = zero.sum() + np.sort(free - zero)[:allowed].sum()
        assert np.count_nonzero(y) <= allowed
        assert sum(cost(y[i], i) for i in range(5)) == pytest.approx(best, abs=1e-4)


def test_complex_soft_threshold_keeps_the_phase():
    x = random_signal(np.random.default_rng(0), 20, real=False).astype(np.complex64)
    np.testing.assert_allclose(L1(0.8).prox(x), reference.soft(x, 0.8), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: L1(1) + L1(2),
        lambda: L1(1) + TotalVariation(1),
        lambda: L0(2) + Box(1, 2),
        lambda: InBasis(L1(1), DCT()) + NonNegative(),
        lambda: Custom(abs) + L1(1),
    ],
)
def test_inexact_sums_are_refused(make):
    with pytest.raises(ValueError, match=r"exact prox|repeats|contains 0"):
        make()


def test_dct_prior_matches_scipy(double):
    x = np.random.default_rng(0).normal(size=(6, 5))
    expected = scipy.fft.idctn(reference.soft(scipy.fft.dctn(x, norm="ortho"), 0.5), norm="ortho")
    np.testing.assert_allclose(jax.jit(InBasis(L1(0.5), DCT()).prox)(x), expected, atol=1e-12)


@pytest.mark.parametrize("moments", [1, 2, 4])
def test_wavelets_match_pywavelets(double, moments):
    x, basis = np.random.default_rng(0).normal(size=(32, 32)), Wavelet(moments, levels=2)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x, f"db{moments}", "periodization", 2))
    np.testing.assert_allclose(jax.jit(basis.analyze)(x), expected, atol=1e-10)
    np.testing.assert_allclose(jax.jit(basis.synthesize)(expected), x, atol=1e-10)


def test_partial_basis_meets_the_optimality_condition(double):
    rng = np.random.default_rng(0)
    columns, x = np.linalg.qr(rng.normal(size=(9, 5)))[0], rng.normal(size=9)
    y = np.asarray(InBasis(L1(0.5), columns).prox(x))
    subgradient, coefficients = columns.T @ (x - y) / 0.5, columns.T @ y
    np.testing.assert_allclose(columns @ subgradient * 0.5, x - y, atol=1e-12)
    assert (abs(subgradient) <= 1 + 1e-12).all()
    assert subgradient @ coefficients == pytest.approx(abs(coefficients).sum())
    with pytest.raises(ValueError, match="orthonormal"):
        InBasis(L1(0.5), 2 * columns)


def test_a_basis_spans_the_box_and_refuses_other_constraints():
    x = np.pad(scipy.fft.idct(np.eye(8)[2], norm="ortho"), (0, 8))
    solver = jp.Fienup(InBasis(L0(1), DCT()))
    run = jp.unroll(jp.problem(amplitude=magnitudes(x), support=8), solver, x, 3)
    np.testing.assert_allclose(run.x, x, atol=1e-5)
    positive = jp.problem(amplitude=magnitudes(abs(x)), support=8, nonnegative=True)
    with pytest.raises(ValueError, match="exact=False"):
        jp.unroll(positive, solver, x, 3)
    assert jp.unroll(positive, jp.Fienup(InBasis(L0(2), DCT(), exact=False)), x, 3).x.min() >= 0


def test_total_variation_solves_its_dual(double):
    x = np.random.default_rng(0).normal(size=12)
    difference = np.roll(np.eye(12), 1, 1) - np.eye(12)
    dual = scipy.optimize.lsq_linear(difference.T, x, (-0.4, 0.4), tol=1e-14).x
    prior = TotalVariation(0.4, iterations=400)
    np.testing.assert_allclose(prior.prox(x), x - difference.T @ dual, atol=1e-4)
    assert prior.penalty(x) == pytest.approx(0.4 * abs(difference @ x).sum())


def test_a_custom_prox_sees_the_users_grid_and_units(double):
    rng = np.random.default_rng(0)
    weights, support = rng.uniform(0, 50, 16), np.arange(16) // 4 == 2
    c, x0 = magnitudes(100 * rng.normal(size=16) * support), rng.normal(size=16)
    prior = Custom(lambda x, t: x - jnp.clip(x, -t * weights, t * weights), lam=0.5)
    run = jp.unroll(jp.problem(amplitude=c, support=support), jp.Fienup(prior), x0, 5)
    expected = reference.fienup(
        x0,
        lambda x: reference.project(x, c),
        lambda x, k: reference.soft(x, weights / 2) * support,
        5,
    )
    np.testing.assert_allclose(run.x, expected, atol=1e-9)
