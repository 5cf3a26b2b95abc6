"""Derivatives of `solve`, against finite differences of converged runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from tests.cases import magnitudes, random_signal, sparse_problem

RNG = np.random.default_rng(0)
# A line search converges only to the root of the rounding, which a smaller step would magnify.
STEP = 1e-3


def assert_matches_differences(loss, *point):
    directions = [RNG.normal(size=np.shape(argument)) for argument in point]
    value_and_grad = jax.jit(jax.value_and_grad(loss, range(len(point))))
    gradients = value_and_grad(*point)[1]
    for i, (gradient, direction) in enumerate(zip(gradients, directions, strict=True)):
        ahead, behind = (
            value_and_grad(*point[:i], point[i] + h * direction, *point[i + 1 :])[0]
            for h in (STEP, -STEP)
        )
        slope = float(ahead - behind) / (2 * STEP)
        assert float(np.sum(gradient * direction).real) == pytest.approx(slope, rel=1e-3)
        assert abs(ahead - behind) > 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "lam"), [(jp.FISTAPH, 0.1), (jp.WirtingerFlow, 2.0)])
def test_lambda_and_the_data(double, kind, lam):
    x = np.zeros(32)
    x[[0, 3, 4, 11]] = [3, -2, 4, 2.5]

    def loss(lam, c):
        problem = jp.problem(amplitude=c, support=16)
        result = jp.solve(problem, kind(jp.priors.L1(lam)), x0=x, max_steps=1500, tol=0)
        return jnp.sum((result.x - x) ** 2) + result.residual

    assert_matches_differences(loss, np.float64(lam), magnitudes(x) + 0.1 * RNG.random(32))


@pytest.mark.slow
def test_the_operator_of_a_complex_signal(double):
    masks, x = RNG.normal(size=(6, 8)), random_signal(RNG, 8, real=False)
    c = magnitudes(masks * x) + 0.1 * RNG.random((6, 8))

    def loss(masks):
        problem = jp.problem(amplitude=c, operator=jp.operators.Masks(masks), real=False)
        return jnp.sum(abs(jp.solve(problem, jp.Fienup(), x0=x, max_steps=1500, tol=0).x) ** 4)

    assert_matches_differences(loss, masks)


@pytest.mark.parametrize("solver", [jp.HIO(), None])
def test_elsewhere_it_says_what_to_use(solver):
    problem = sparse_problem()[0]

    def loss(c):
        return jp.solve(problem.replace(amplitude=c), solver, restarts=1).x.sum()

    with pytest.raises(TypeError, match=r"no gradient.*jaxphase\.unroll"):
        jax.eval_shape(jax.grad(loss), problem.amplitude)
