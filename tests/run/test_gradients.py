import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase.priors import L1, Box, TotalVariation
from tests.cases import magnitudes, random_signal, sparse_problem

SOLVERS = [
    jp.Fienup(L1(0.1) + Box(-1.0, 1.2)),
    jp.FISTAPH(L1([0.1, 0.2, 0.15]), momentum=[0.1, 0.5, 1.1]),
    jp.WirtingerFlow(L1(2.0)),
    jp.LearnedFISTAPH(L1(0.2), 0.3, reflection=0.3, memory=0.4, relaxation=0.1, jump=0.5, tail=0.7),
    jp.Chain([jp.HIO(), jp.RAAR([0.7, 0.8]), jp.Fienup(TotalVariation(0.05, 3))], [2, 2, 3]),
]


def loss(solver, x0, intensity, real=True):
    run = jp.unroll(jp.problem(intensity=intensity, support=8, real=real), solver, x0, 7)
    return jnp.sum(run.x.real * jnp.arange(16.0)) + run.objective.sum()


@pytest.mark.parametrize(("solver", "real"), [*((s, True) for s in SOLVERS), (SOLVERS[1], False)])
def test_derivatives_match_finite_differences(double, solver, real):
    rng = np.random.default_rng(0)
    intensity = magnitudes(np.pad(random_signal(rng, 8, real), (0, 8))) ** 2
    leaves, structure = jax.tree.flatten((solver, random_signal(rng, 16, real), intensity))
    leaves = [np.asarray(leaf) for leaf in leaves]

    def flat(leaves):
        return loss(*structure.unflatten(leaves), real)

    forward = jax.jit(lambda leaves, tangents: jax.jvp(flat, (leaves,), (tangents,)))
    gradients = jax.jit(jax.grad(flat))(leaves)
    for i, gradient in enumerate(gradients):
        tangents = [np.zeros_like(leaf) for leaf in leaves]
        tangents[i] += rng.normal(size=leaves[i].shape)
        ahead, behind = (
            forward([a + h * t for a, t in zip(leaves, tangents, strict=True)], tangents)[0]
            for h in (1e-7, -1e-7)
        )
        expected = pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4, abs=1e-5)
        assert float(forward(leaves, tangents)[1]) == expected
        assert np.sum(np.asarray(gradient) * tangents[i]).real == expected


@pytest.mark.parametrize("kind", [jp.Fienup, jp.FISTAPH, jp.WirtingerFlow, jp.LearnedFISTAPH])
def test_gradients_stay_finite_at_the_kinks(kind):
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    box = np.float32(np.arange(16) < 8)
    with_zeros = magnitudes(box) ** 2
    for lam, x0, intensity in [
        (0.1, 0 * box, with_zeros),
        (0.1, box, with_zeros),
        (1e6, box, with_zeros),
        (0.1, box, 0 * box),
    ]:
        assert all(
            np.isfinite(g).all() for g in jax.tree.leaves(gradient(kind(L1(lam)), x0, intensity))
        )


def test_checkpointing_keeps_memory_near_the_square_root():
    problem, _ = sparse_problem()

    def memory(steps):
        def final(solver):
            return jp.unroll(problem, solver, np.ones((32, 128)), steps).x.sum()

        compiled = jax.jit(jax.grad(final)).lower(jp.FISTAPH(L1(0.2))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(1000) < 4 * memory(100)
