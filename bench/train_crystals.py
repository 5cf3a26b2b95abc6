"""Train the untuned search's solver for crystals: python -m bench.train_crystals

It sees only synthetic crystals on small grids. A run first roams; then a faint copy of the truth
is mixed in, as chance does now and then, and the loss asks the run to lock onto it.
"""

from pathlib import Path

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench.scenes import crystal
from jaxphase._learn.smoothed import clipped_mean
from jaxphase._recipes import trained
from jaxphase._recipes.atoms import AtomFinder

# Grids and atoms. The hard crystals take over once the easy ones have given a start.
EASY, HARD, POOL = ((48, 20), (48, 30)), ((48, 20), (72, 70), (72, 90), (72, 105)), 200
EASY_UPDATES, UPDATES, RUNS = 120, 900, 16
ROAMING, LOOKS, STEPS_PER_LOOK = 12, 4, 5
UNITS, DISCOUNT, WANTED_SUCCESS = 6, 0.85, 0.3


def untrained():
    """A smooth threshold in RRR's relaxed step."""
    rng = np.random.default_rng(0)
    local, overall = rng.normal(0, 0.4, (UNITS, 4)), np.zeros((UNITS, 4))
    output, mixing = np.zeros((UNITS, 2)), np.zeros((6, 6))
    local[:, 0] += 0.5
    overall[:, 0] = rng.uniform(-1, 0, UNITS)
    local[0], overall[0, :2], output[0] = (1, 0.5, 0, 0), (-0.9, 0.3), (0.5, 0.3)
    mixing[:, 0] = 0.4, 0.2, 0.9, -0.7, 0.8, 0
    weights = local, overall, output, np.array([0, -1.0, 0, 0, 0, 0]), mixing, np.zeros(6)
    return AtomFinder(*(jnp.asarray(own, jnp.float32) for own in weights))


def examples(rng, grid, atoms, count):
    truth, intensity = map(
        np.float32, zip(*(crystal(rng, grid, atoms) for _ in range(count)), strict=True)
    )
    missing = np.arange(grid * grid).reshape(grid, grid) == 0
    known = {"missing": missing, "nonnegative": True, "sparsity": 8 * atoms, "ndim": 2}
    return jax.tree.map(np.asarray, jp.problem(intensity=intensity, **known)), truth


def overlap(state, spectrum):
    """Between the atoms and the truth, at the best shift and reversal, each frequency alike."""
    weight = state.shaped.weight**0.5
    own, true = jnp.fft.rfft2(state.atoms) * weight, spectrum * weight / state.shaped.falloff
    best = jnp.fft.irfft2(jnp.stack([own * true, own * true.conj()])).max()
    return best / jnp.sqrt(jnp.sum(jnp.fft.irfft2(own) ** 2) * jnp.sum(jnp.fft.irfft2(true) ** 2))


def run_loss(solver, problem, truth, key, help_):
    model = problem.model()
    spectrum, frozen = jnp.fft.rfft2(truth), jax.lax.stop_gradient(solver)
    state = frozen.init(model, *model.random_start(key))
    state = jax.lax.fori_loop(0, ROAMING, lambda k, own: frozen.step(model, own, k), state)
    fresh = solver.init(model, model.start(truth), key)
    hint = jax.lax.stop_gradient(fresh.y * (help_ * jnp.sqrt(model.energy(state.y))))
    state = state._replace(shaped=fresh.shaped, y=state.y + hint, previous=state.previous + hint)

    def step(state, k):
        faded = jax.tree.map(
            lambda a: DISCOUNT * a + (1 - DISCOUNT) * jax.lax.stop_gradient(a), state
        )
        return solver.step(model, faded._replace(shaped=fresh.shaped), k)._replace(shaped=()), None

    def look(state, _):
        state = jax.lax.scan(step, state, jnp.arange(STEPS_PER_LOOK))[0]
        return state, overlap(state._replace(shaped=fresh.shaped), spectrum)

    overlaps = jax.lax.scan(look, state._replace(shaped=()), length=LOOKS)[1]
    return -jnp.mean(jax.nn.sigmoid((overlaps - 0.5) / 0.12)), overlaps[-1] > 0.6


@jax.jit
def gradients(solver, problems, truth, key, help_):
    def one(own):
        (_, success), gradient = jax.value_and_grad(run_loss, has_aux=True)(solver, *own, help_)
        return success, jax.flatten_util.ravel_pytree(gradient)[0]

    return jax.lax.map(one, (problems, truth, jax.random.split(key, len(truth))))


def train():
    rng = np.random.default_rng(0)
    pools = {kind: examples(rng, *kind, POOL) for kind in EASY + HARD}
    helps = dict.fromkeys(EASY, 0.4) | dict.fromkeys(HARD[1:], 0.1)
    weights, solver_of = jax.flatten_util.ravel_pytree(untrained())
    optimizer = optax.adam(optax.cosine_decay_schedule(0.006, UPDATES, 0.1), 0.9, 0.99)
    state, rates, stable = optimizer.init(weights), [], [weights]
    for update in range(1, UPDATES + 1):
        kinds = EASY if update <= EASY_UPDATES else HARD
        kind, rows = kinds[update % len(kinds)], rng.choice(POOL, RUNS, replace=False)
        batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows], pools[kind])
        successes, each = gradients(solver_of(weights), *batch, jax.random.key(update), helps[kind])
        rates.append(float(successes.mean()))
        helps[kind] = float(np.clip(helps[kind] + 0.04 * (WANTED_SUCCESS - rates[-1]), 0, 1))
        change, state = optimizer.update(clipped_mean(np.asarray(each)), state)
        weights += change
        if kind == EASY[0]:  # If even these fail, it has stepped into an instability.
            stable = [*stable[-4:], weights] if rates[-1] > 0.5 else stable[:1]
            weights = stable[-1]
        if update % 60 == 0:
            needed = np.round([*helps.values()], 2)
            print(f"{update}: help {needed}, success {np.mean(rates[-60:]):.2f}", flush=True)
    jp.save(
        Path(trained.__file__).with_name("atoms.npz"), jax.tree.map(np.asarray, solver_of(weights))
    )


if __name__ == "__main__":
    train()
