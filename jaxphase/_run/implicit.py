"""The derivative of a solution, from the equation that it satisfies rather than from its steps.

If `x = T(x, p)`, then `(1 - dT/dx) dx = dT/dp dp`: one linear system, however long the run was.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxphase._backend import kept
from jaxphase._backend.closures import hoisted
from jaxphase._backend.dft import Transform
from jaxphase._problem.build import build_model
from jaxphase._problem.model import Model
from jaxphase._problem.problem import Problem
from jaxphase._run.guards import with_checked_derivative
from jaxphase._run.states import restored
from jaxphase._util.arrays import nonzero, norm, wide_norm
from jaxphase._verdict.claims import Candidate
from jaxphase.operators._base import lenient
from jaxphase.priors._base import needs_whole_grid
from jaxphase.solvers import Solver
from jaxphase.solvers._base import no_gradient

_KRYLOV_SIZE, _KRYLOV_ROUNDS = 60, 20
# How far one more step may move a converged answer, whose norm is about 1.
_MOST_DEFECT = 3e-4
_UNCONVERGED = (
    "solve has no gradient here, because its best run has not converged to a fixed point. Raise "
    "max_steps, lower tol or the momentum, or differentiate jaxphase.unroll, which is right for "
    "any number of steps."
)


def with_gradients(
    best: Candidate,
    problems: Problem,
    solver: Solver | None,
    others: Any,
    transform: Transform | None,
    hidden: list[Any],
) -> Candidate:
    """`best`, with derivatives of `x` and the residual. `others` are inputs that it has none for.

    A `solver` of None stands for a search. The user's code closes over the `hidden` values.
    """
    refusal = TypeError(no_gradient("the untuned search")) if solver is None else None
    explicit = None
    if hidden and solver is not None:
        try:
            function = functools.partial(_answers, transform)
            explicit, hidden = hoisted(function, problems, solver, best.state)
        except TypeError as error:  # It matters only if a derivative is asked for.
            refusal = error

    @jax.custom_jvp
    def answer(found: Any, inputs: Any, others: Any) -> Any:
        return found[:2]

    @answer.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        found, inputs, _ = primals
        if refusal is not None:
            raise refusal

        def recomputed(hidden: list[Any], problems: Problem, solver: Solver) -> Any:
            if explicit is not None:
                return explicit(hidden, problems, solver, found[2])
            return kept.call(_answers, problems, solver, found[2], static=(transform,))

        return found[:2], jax.jvp(recomputed, inputs, tangents[1])[1]

    x, residual = answer((best.x, best.residual, best.state), (hidden, problems, solver), others)
    return best._replace(x=x, residual=residual)


def _answers(
    transform: Transform | None, problems: Problem, solver: Solver, saved: Any
) -> tuple[Array, Array]:
    return jax.vmap(_answer, (0, None, 0, None))(problems, solver, saved, transform)


def _answer(
    problem: Problem, solver: Solver, saved: Any, transform: Transform | None
) -> tuple[Array, Array]:
    model = build_model(problem, needs_whole_grid(solver), transform)
    still, fixed = lax.stop_gradient((model, solver))
    k, state = restored(saved, fixed.init(still, *still.random_start(jax.random.key(0))))
    x = lax.stop_gradient(_split(model, fixed.estimate(still, state, k)))

    def defect(x: Array) -> Array:
        return x - _split(model, solver.fixed_point_map(model, _joined(model, x), k))

    # A complex signal's phase is free, so the system is singular along that turn. This pins it.
    turn = jnp.zeros_like(x) if model.real else jnp.stack([-x[1], x[0]]) / nonzero(norm(x))

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        def pinned(v: Array) -> Array:
            return linear(v) + turn * jnp.sum(turn * v)

        return lax.custom_linear_solve(pinned, target, _krylov, _krylov)

    x = lax.custom_root(defect, x, lambda _, x: x, solve_linear)
    is_adrift = lax.stop_gradient(norm(defect(x)) > _MOST_DEFECT) & problem.valid
    x = with_checked_derivative(x, lambda flag, d: flag & d.any(), is_adrift, _UNCONVERGED)
    x = model.truncate(_joined(model, x), in_loop=False)
    return model.answer(x), model.residual(model.lift(x))


def _krylov(linear: Callable[[Array], Array], target: Array) -> Array:
    size = nonzero(wide_norm(target))
    with lenient():
        solution, _ = jax.scipy.sparse.linalg.gmres(
            linear,
            target / size,
            tol=30 * float(jnp.finfo(target.dtype).eps),
            restart=_KRYLOV_SIZE,
            maxiter=_KRYLOV_ROUNDS,
            solve_method="incremental",
        )
    return solution * size


def _split(model: Model, x: Array) -> Array:
    return x if model.real else jnp.stack([x.real, x.imag])


def _joined(model: Model, parts: Array) -> Array:
    return parts if model.real else lax.complex(parts[0], parts[1])
