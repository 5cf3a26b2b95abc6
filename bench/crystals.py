"""Elser, Lan and Bendory's crystallographic instances, judged by the atoms that are found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxphase as jp
from bench.common import data_folder, run_parts, timed
from bench.probes import elser, peak_count
from bench.train import UNTRAINED_ATOMS
from jaxphase._backend.parallel import map_on_threads
from jaxphase.solvers import pretrained
from jaxphase.solvers._base import solver_model

# Mean iterations in reruns of the authors' program; these are not their published figures.
AUTHORS_PROGRAM_RERUN = {"100E": 76, "140E": 240, "140M": 1154, "175E": 3604}
RUNS = {"100E": 60, "100M": 60, "140E": 40, "140M": 30, "175E": 20}
MOST_STEPS, BUDGET = 30_000, 200_000


class Instance(NamedTuple):
    problem: jp.Problem
    power: np.ndarray


def load(folder, name):
    problem = elser(folder, name)
    return Instance(problem, np.float32(np.sum(np.square(problem.amplitude)) / 128**2))


def _merit(instance, kept, projected):
    on_atoms = jnp.where(kept > 0, projected, 0)
    return jnp.sum(on_atoms**2) / ((jnp.sum(on_atoms) / 128) ** 2 + instance.power)


def merit(instance, x):
    """The benchmark's figure of merit for an answer; above 0.95 is solved."""
    return _merit(instance, x, jp.diagnostics.project(instance.problem, x).real)


@jax.jit
def count_steps(instance, solver, key, most):
    """RRR stops by the authors' test, and the trained solver by its own, which is a later one."""
    model = solver_model(instance.problem, solver)
    start = model.project(model.start(jax.random.uniform(key, (128, 128))))

    def body(carry):
        before, _, k = carry
        state = solver.step(model, before, k)
        if not isinstance(solver, jp.RRR):
            return state, solver.progress(model, before, state, k) == 0, k + 1
        projected = state.latest + (state.x.box - before.x.box) / solver.beta
        return state, _merit(instance, state.latest, projected * model.scale) > 0.95, k + 1

    first = solver.init(model, start, key), False, 0
    state, _, steps = jax.lax.while_loop(lambda c: ~c[1] & (c[2] < most), body, first)
    x = model.answer(model.truncate(solver.estimate(model, state, steps)))
    return steps, jp.unroll(instance.problem, jp.Fienup(jp.priors.L0(model.sparsity)), x, 30).x


def iterations_of(name, solver, keys, most=MOST_STEPS):
    instance = load(data_folder(), name)

    def one(key, _):
        steps, x = count_steps(instance, solver, jax.random.key(key), most)
        return int(steps), peak_count(x) == int(name[:-1])

    count_steps(instance, solver, jax.random.key(0), 1)
    steps, solved = np.sum(map_on_threads(one, keys), 0)
    mean = steps / max(solved, 1)
    return {
        "mean": mean,
        "standard_error": mean / max(solved, 1) ** 0.5,
        "runs": len(keys),
        "solved": int(solved),
    }


def iterations():
    """Steps per solution. RRR's beta is the best on 140E, from other keys."""
    beta = min(
        (0.3, 0.4, 0.5, 0.6, 0.8),
        key=lambda beta: iterations_of("140E", jp.RRR(beta), range(10_000, 10_040), 1000)["mean"],
    )
    yield "beta", beta
    ratios = []
    for name, runs in RUNS.items():
        keys = range(1000, 1000 + runs)
        rrr, ours = (
            iterations_of(name, solver, keys) for solver in (jp.RRR(beta), pretrained("atoms"))
        )
        ratios.append(rrr["mean"] / ours["mean"])
        yield name, {"RRR": rrr, "trained": ours, "authors": AUTHORS_PROGRAM_RERUN.get(name)}
    yield "geometric mean ratio", float(np.exp(np.mean(np.log(ratios))))
    yield "140E, untrained", iterations_of("140E", UNTRAINED_ATOMS, range(1000, 1010), 1000)


def untuned():
    """All 48 as one batch, each with its own sparsity."""
    names = sorted(path.name[4:] for path in (data_folder() / "elser").glob("data*"))
    each = [load(data_folder(), name).problem for name in names]
    atoms = np.array([int(name[:-1]) for name in names])
    known = {"missing": each[0].missing, "nonnegative": True, "sparsity": 8 * atoms, "ndim": 2}
    problems = jp.problem(amplitude=np.stack([instance.amplitude for instance in each]), **known)
    result, seconds = timed(lambda: jp.solve(problems, max_steps=BUDGET, key=100))
    right, solved = np.equal([*map(peak_count, result.x)], atoms), np.asarray(result.solved)
    yield "right and SOLVED", int(np.sum(right & solved))
    yield "wrong but SOLVED", int(np.sum(~right & solved))
    yield "missed", np.array(names)[~(right & solved)].tolist()
    yield "steps", dict(zip(names, result.iterations.tolist(), strict=True))
    yield "seconds with compilation", seconds


def hardest():
    """400H from other keys, since a single count says little."""
    problem = elser(data_folder(), "400H")
    results = [jp.solve(problem, max_steps=BUDGET, key=key) for key in range(101, 107)]
    yield (
        "right and SOLVED",
        sum(bool(result.solved) and peak_count(result.x) == 400 for result in results),
    )
    yield "steps", [int(result.iterations) for result in results]


if __name__ == "__main__":
    run_parts("crystals", __doc__, [iterations, untuned, hardest])
