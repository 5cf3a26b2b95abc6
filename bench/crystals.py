"""Elser, Lan and Bendory's crystallographic instances, judged by their own criterion."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxphase as jp
from bench import baselines
from bench.common import data_folder, race, run_parts, timed
from jaxphase._engine.parallel import map_on_threads
from jaxphase._model import build_model
from jaxphase.solvers._learned import State, relaxed_step

# Mean iterations of the authors' program, and how many runs are made here.
AUTHORS_PROGRAM_RERUN = {"100E": (76, 200), "140E": (240, 100), "140M": (1154, 60), "175E": (3604, 40)}
MOST_STEPS = 30_000
# Refined solutions score about 0.99, and refined false minima well under this.
VERIFIED_MERIT = 0.985


class Instance(NamedTuple):
    problem: jp.Problem
    power: np.ndarray


def load(folder, name):
    half = np.pad(np.loadtxt(folder / "elser" / f"data{name}"), ((0, 0), (0, 1)))
    intensity = jp.files.from_one_sided(half, 128) * 128**2  # The files use the unitary DFT.
    missing = np.zeros((128, 128), bool)
    missing[0, 0] = True
    problem = jp.problem(
        intensity=intensity, missing=missing, nonnegative=True, sparsity=8 * int(name[:-1])
    )
    return Instance(problem, np.float32(half[:, 0].sum() + 2 * half[:, 1:].sum()))


def _merit(instance, kept, projected):
    on_atoms = jnp.where(kept > 0, projected, 0)
    return jnp.sum(on_atoms**2) / ((jnp.sum(on_atoms) / 128) ** 2 + instance.power)


def merit(instance, x):
    """The benchmark's figure of merit for an answer; above 0.95 is solved."""
    return _merit(instance, x, jp.diagnostics.project(instance.problem, x).real)


def rrr_step(model, x, beta):
    """The library's RRR step, and the two projections that it made."""
    new = jp.RRR(beta)._update(model, x, beta, 0)[0]
    kept = model.truncate(x.box)
    return new, kept, kept + (new.box - x.box) / beta


def relaxed(model, state, weights):
    """`LearnedFISTAPH`'s step with the benchmark's prior in place of the shrinkage."""
    kept = model.truncate(state.y.box)
    new = relaxed_step(model, state, kept, *weights)
    return new, kept, new.z.box


@functools.partial(jax.jit, static_argnums=1)
def count_steps(instance, step, parameters, key, most):
    model = build_model(instance.problem)
    x = model.project(model.start(jax.random.uniform(key, (128, 128))))

    def body(carry):
        state, kept, projected = step(model, carry[0], parameters)
        return state, _merit(instance, kept, projected * model.scale), carry[2] + 1, kept

    start = x if step is rrr_step else State(x, x), 0.0, 0, x.box
    *_, steps, kept = jax.lax.while_loop(lambda c: (c[1] <= 0.95) & (c[2] < most), body, start)
    # Dynamics that blow up can pass the criterion, so the answer must also survive refinement.
    refine = jp.Fienup(jp.priors.L0(model.sparsity))
    x = jp.unroll(instance.problem, refine, kept / jnp.linalg.norm(kept) * model.scale, 30).x
    return jnp.where(merit(instance, x) > VERIFIED_MERIT, steps, most)


def iterations_of(instance, step, parameters, keys, most=MOST_STEPS):
    def one(key, _):
        return int(count_steps(instance, step, parameters, jax.random.key(key), most))

    counts = np.array(map_on_threads(one, keys))
    solutions = max(int((counts < most).sum()), 1)
    mean = counts.sum() / solutions
    return {
        "mean": mean,
        "standard_error": mean / solutions**0.5,
        "runs": len(keys),
        "gave_up": int((counts == most).sum()),
    }


def on_every_instance(step, parameters):
    for name, (_, runs) in AUTHORS_PROGRAM_RERUN.items():
        yield name, iterations_of(load(data_folder(), name), step, parameters, range(runs))


def iterations():
    for name, figures in on_every_instance(rrr_step, 0.5):
        yield name, figures | {"authors": AUTHORS_PROGRAM_RERUN[name][0]}


def beating_rrr():
    """Tune the step's four weights on 140E, and try them on new keys and instances."""
    tuning, rng = load(data_folder(), "140E"), np.random.default_rng(0)
    mean, spread = np.array([0.0, 1.0, 1.0, 0.5]), np.array([0.2, 0.25, 0.03, 0.35])
    for generation in range(7):
        trials = rng.normal(mean, spread, (14, 4))
        keys = range(10_000 + 8 * generation, 10_008 + 8 * generation)
        costs = [
            iterations_of(tuning, relaxed, tuple(map(float, t)), keys, 400)["mean"] for t in trials
        ]
        elite = trials[np.argsort(costs)[:4]]
        mean, spread = elite.mean(0), 0.7 * spread + 0.3 * elite.std(0)
    yield "weights", mean.tolist()
    yield from on_every_instance(relaxed, tuple(map(float, mean)))


def tuned_rrr():
    """The fair rival of `beating_rrr`: RRR with the beta that is best on 140E."""
    tuning, keys = load(data_folder(), "140E"), range(10_000, 10_100)
    beta = min(
        (0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0),
        key=lambda beta: iterations_of(tuning, rrr_step, beta, keys, 1000)["mean"],
    )
    yield "beta", beta
    yield from on_every_instance(rrr_step, beta)


def step_rate(steps=1500):
    instance = load(data_folder(), "175M")
    half = np.asarray(instance.problem.amplitude, float)[:, :65]
    start = np.random.default_rng(0).random((128, 128))
    ours = functools.partial(jp.solve, instance.problem, jp.RRR(), max_steps=steps, tol=0)
    theirs = functools.partial(baselines.rrr, half, start, instance.problem.sparsity, steps)
    times = race(
        {
            "one run": lambda: ours(restarts=1),
            "eight runs": lambda: ours(restarts=8),
            "scipy, 1 worker": lambda: theirs(1),
            "scipy, all workers": lambda: theirs(-1),
        },
        rounds=3,
    )
    rates = {name: steps * (8 if "eight" in name else 1) / t for name, t in times.items()}
    baseline = max(rate for name, rate in rates.items() if "scipy" in name)
    yield "steps a second", rates
    yield "ratio", {name: rates[name] / baseline for name in ("one run", "eight runs")}


def untuned():
    for name in ("100E", "140M", "175E"):
        instance = load(data_folder(), name)
        result, seconds = timed(functools.partial(jp.solve, instance.problem))
        yield (
            name,
            {
                "merit": float(merit(instance, result.x)),
                "status": jp.Status(int(result.status)).name,
                "seconds_with_compilation": seconds,
            },
        )


if __name__ == "__main__":
    run_parts("crystals", __doc__, [iterations, beating_rrr, tuned_rrr, step_rate, untuned])
