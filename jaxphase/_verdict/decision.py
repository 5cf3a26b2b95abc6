"""Decide, from the data alone, whether a signal is the answer.

It must explain the data (`fit`), by more than coincidence (`evidence`), and the noise must not let
it move far (`uncertainty`). Rivals are then sought, by further attempts and by `rivals`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxphase._problem.model import Model, Signal
from jaxphase._problem.problem import Problem
from jaxphase._problem.similarity import contrast_of
from jaxphase._util.status import Status
from jaxphase._verdict.claims import Claim
from jaxphase._verdict.evidence import counted, over_chance, pattern_of
from jaxphase._verdict.fit import ROUNDING, fit_of
from jaxphase._verdict.rules import RULES
from jaxphase._verdict.uncertainty import leeway_of
from jaxphase.priors import Prior


class Decision(NamedTuple):
    status: Array
    claim: Claim
    uncertainty: Array
    # Among sparse solutions, the one with the least of this is the best.
    rank: Array


def decide(
    problem: Problem,
    model: Model,
    x: Signal,
    unsolved: Array,
    coordinates: int,
    constraint: Prior | None,
    searching: bool,
) -> Decision:
    """The status of `x`, or `unsolved` if nothing speaks for it, and what it still needs.

    Each nonzero has this many free `coordinates` besides its value, and a hard `constraint` may
    take some freedom away. Only if `searching` can other attempts confirm or rival an answer.
    """
    is_fourier, independent = model.transform.is_fourier, jnp.minimum(jnp.max(model.weights, 0), 1)
    counts = counted(model, x.box, coordinates, constraint, independent)
    dense, residual = counts.dense, model.residual(x)
    fit = fit_of(problem, model, x, independent, counts.freedom, dense)
    evidence, pattern = over_chance(counts, fit), pattern_of(model, x, counts, fit, coordinates)

    exact, convincing = residual <= ROUNDING, evidence > RULES.convincing_evidence
    overdetermined = (fit.values > counts.unknowns) | (counts.nonzeros <= 2 * is_fourier)
    too_free = (counts.measured <= counts.unknowns) & (model.sparsity is None)
    status = _first_that_holds(
        (exact & overdetermined, Status.SOLVED),
        (exact | (too_free & (fit.within | (residual < RULES.close_residual))), Status.AMBIGUOUS),
        (fit.within & convincing, Status.SOLVED),
        (fit.within, Status.AMBIGUOUS),
        (convincing & ~fit.known & (residual < RULES.chance_residual), Status.UNVERIFIED),
        otherwise=unsolved,
    )
    fits = status == Status.SOLVED
    hopeful = jnp.where(
        dense, fit.near & overdetermined, fit.within & (evidence > RULES.plausible_evidence)
    )
    plausible = fits | (hopeful & ~exact)

    is_assessed = plausible | (status == Status.UNVERIFIED) | (dense & searching & ~too_free)
    leeway = leeway_of(model, x, counts, fit, constraint, is_assessed)
    # A symmetric signal's spectrum feels some moves only to second order, yet may have no rival.
    is_held = pattern.suffices & ((leeway.slack < RULES.most_slack) | is_fourier)
    contrast = contrast_of(jnp, x.box[None], problem)[0]
    most_error = jnp.minimum(RULES.most_uncertainty, RULES.most_error_in_contrast * contrast)
    unique = is_held & (leeway.error < most_error)
    status = jnp.where(fits & ~unique, jnp.int32(Status.AMBIGUOUS), status)

    # Faint echoes change the magnitudes so little that a fit with them can pass for exact.
    faint = exact & (residual > ROUNDING / 5) & ~dense & is_fourier
    has_gaps = dense & is_fourier & (jnp.min(model.weight) == 0)
    narrow = ~exact & ~dense & is_fourier & (fit.values < 0.7 * model.size / len(model.weights))
    finds = _first_that_holds(
        (~is_held, RULES.finds_if_undetermined),
        (pattern.is_thin | leeway.is_marginal | narrow, RULES.finds_if_doubtful),
        (fits & ~faint & ~has_gaps & (exact | (evidence > RULES.decisive_evidence) & ~dense), 1),
        otherwise=2,
    )
    reach = jnp.where(
        dense, jnp.where(exact, *RULES.dense_reach), jnp.where(exact, *RULES.sparse_reach)
    )
    reach = jnp.maximum(reach, jnp.where(exact, 3 * leeway.error, 0)).astype(residual.dtype)
    deviance = jnp.where(exact, residual, fit.deviance)
    # Runs on an image stop short of the bottom of their basin, by about the deviance's own scatter.
    margin = RULES.rival_margin + jnp.where(dense, jnp.sqrt(2 * counts.freedom), 0)
    cost = deviance + RULES.price_of_entries * jnp.log(jnp.maximum(counts.nonzeros, 1))
    return Decision(
        status,
        Claim(plausible, finds, reach, cost, margin, unique, dense, ~dense),
        jnp.where(is_assessed & is_held, leeway.error, jnp.inf),
        deviance + (2 * jnp.log(counts.places) + 2) * counts.nonzeros,
    )


def _first_that_holds(*cases: tuple[Array, int], otherwise: Array | int) -> Array:
    chosen = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        chosen = jnp.where(holds, jnp.int32(value), chosen)
    return chosen
