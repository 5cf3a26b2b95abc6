"""Signals with a tail of small entries, and with one entry far stronger than the rest."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase._util.status import Status
from jaxphase._verdict.claims import no_candidates
from jaxphase._verdict.mirrors import allowed_for


@pytest.mark.heavy
def test_a_power_law_tail_ends_early_with_its_error():
    rng, x = np.random.default_rng(5), np.zeros((8, 128), "f")
    for row in x:
        row[rng.permutation(64)] = rng.choice([-1, 1], 64) * np.arange(1.0, 65) ** -1.4
    result = jp.solve(jp.problem(amplitude=abs(np.fft.fft(x)), support=64, sparsity=12, ndim=1))
    ratios = jp.metrics.relative_error(result.x, x, ndim=1) / result.uncertainty
    assert (result.status == Status.UNVERIFIED).all() and np.median(result.iterations) < 500_000
    assert ((ratios > 0.4) & (ratios < 2.5)).all() and (result.sure_entries >= 2).all()
    assert "only nearly sparse" in result.message and "max_steps" not in result.message


def judged(xp, truth, answer, noise, mends, **known):
    """The answer and its standing, after it was found `SOLVED` on the truth's noisy data."""
    intensity = abs(np.fft.fftn(truth)) ** 2
    intensity += noise * np.random.default_rng(0).normal(size=truth.shape)
    intensity = np.fft.fftshift(intensity) if known.get("centered") else intensity
    problems = jp.problem(
        intensity=intensity[None].astype("f"), noise=noise, sparsity=8, ndim=truth.ndim, **known
    )
    small = xp.full(1, 0.005, "f")
    found = no_candidates(xp, problems)._replace(
        x=xp.asarray(answer[None]), residual=small, uncertainty=small, status=xp.zeros(1, "i")
    )
    best = allowed_for(xp, problems, found, mends)
    return jp.metrics.relative_error(best.x[0], truth), best


def reflectors(*entries):
    x = np.zeros(128, "f")
    x[[30, 5, 21, 44, 50]] = 1, 0.12, 0.1, 0.15, 0.11
    for place, value in entries:
        x[place] = value
    return x


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize(
    ("truth", "answer"),
    [
        (reflectors((37, 0.1)), reflectors((23, 0.1))),
        (reflectors((37, 0.1), (23, 0.1)), reflectors((23, 0.2))),
    ],
    ids=["mirrored", "merged with its mirror image"],
)
def test_a_weak_reflector_is_moved_to_its_own_side(xp, truth, answer):
    error, best = judged(xp, truth, answer, 0.02, True, support=64)
    assert error < 2e-3 and best.status == 0 and best.uncertainty < 0.006
    error, best = judged(xp, truth, answer, 0.02, False, support=64)
    assert best.status == Status.AMBIGUOUS and best.uncertainty == pytest.approx(
        float(error), rel=0.2
    )


def test_in_two_dimensions_a_complex_entry_is_conjugated_too():
    truth = np.zeros((24, 24), "F")
    truth[[12, 9, 14, 16], [12, 15, 8, 13]] = 1j, 0.15, 0.1 - 0.1j, -0.15j
    answer = truth.copy()
    answer[9, 15], answer[15, 9] = 0, -0.15
    assert judged(np, truth, answer, 0.02, True, real=False, centered=True)[0] < 2e-3


def test_a_side_that_the_noise_hides_shows_in_the_uncertainty():
    truth = np.zeros(128, "f")
    truth[[30, 37, 9]] = 1, 0.06, 0.05
    assert judged(np, truth, truth, 0.1, False, support=64)[1].uncertainty > 0.03
