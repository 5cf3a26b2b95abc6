"""Train a shipped solver: python -m bench.train NAME [--out FILE] [--checkpoint FILE]

Each is a simulator and one call of `learn`. Copy the one nearest to your own problem.
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench import molecules, scenes
from bench.common import recording
from jaxphase.solvers import _pretrained


def pooled(draw, batches):
    """A sampler for a slow simulator, `draw(rng)`: its batches return, with new starts."""
    cached = functools.cache(lambda number: draw(np.random.default_rng(number)))
    return lambda key: cached(int(jax.random.randint(key, (), 0, batches)))


def planar_crystals(grid, fewest, most, batch=8, evening=0.5):
    def draw(rng):
        counts = np.append(rng.integers(fewest, most, batch - 1), most)
        crystals = (scenes.crystal(rng, grid, n, rng.integers(int(evening * n))) for n in counts)
        truth, intensity = map(np.float32, zip(*crystals, strict=True))
        missing = np.arange(grid * grid).reshape(grid, grid) == 0
        known = {"missing": missing, "nonnegative": True, "sparsity": 8 * counts, "ndim": 2}
        return jp.problem(intensity=intensity, **known), truth

    return pooled(draw, 128)


# Atoms lie between the samples, so no run fits exactly, and none should cool.
FOR_ATOMS = {"layers": 0, "cooling": 0, "whitening": 0.4}
UNTRAINED_ATOMS = jp.LearnedDynamics(
    8, 1, density=0.25, lock=0.92, still=1, staggered=True, **FOR_ATOMS
)


def atoms(**options):
    """Small crystals, crowded enough to be hard; and large ones, where a peak can outgrow all."""
    hard, large = planar_crystals(64, 95, 135), planar_crystals(128, 60, 340, 3)
    curriculum = [planar_crystals(48, 45, 80), hard, large, hard]
    usual = {"steps": 16, "roaming": 10, "hints": False, "updates": 3200, "restarts": 1}
    # Left to follow the network, the unmeasured mean makes long runs swing, so it is held at 0.
    held = np.zeros_like(UNTRAINED_ATOMS.weights["unmeasured"])
    held[:, 0] = -0.3, -0.7
    start = UNTRAINED_ATOMS.replace(weights=UNTRAINED_ATOMS.weights | {"unmeasured": held})
    return jp.learn(start, curriculum, frozen="unmeasured", **usual | options)


def harder_atoms(**options):
    """Run after `atoms`: larger and more even crystals, of which few runs solve any."""
    hard = planar_crystals(80, 125, 170, evening=0.8)
    curriculum = [hard, hard, hard, planar_crystals(128, 60, 340, 3)]
    rate = optax.warmup_cosine_decay_schedule(0, 0.002, 40, 1200, 1e-4)
    usual = {"steps": 16, "roaming": 10, "hints": False, "updates": 1200, "restarts": 1}
    usual |= {"optimizer": optax.adam(rate, b2=0.99), "frozen": "unmeasured"}
    return jp.learn(jp.solvers.pretrained("atoms"), curriculum, **usual | options)


def molecular_crystals(finest, coarsest):
    return pooled(lambda rng: molecules.examples(rng, 6, (24, 24, 24), (finest, coarsest)), 48)


UNTRAINED_MOLECULES = jp.LearnedDynamics(density=0.1, **FOR_ATOMS | {"whitening": 0})


def molecules_(**options):
    curriculum = [molecular_crystals(*limits) for limits in ((0.8, 1.25), (1.15, 1.45), (1.3, 1.6))]
    usual = {"steps": 12, "roaming": 10, "updates": 1100, "restarts": 1}
    return jp.learn(UNTRAINED_MOLECULES, curriculum, **usual | options)


def spikes(start, family, grid, sparsity, real=True, share=0.5, **options):
    """The support is `share` of each axis."""
    ndim, support = len(grid), tuple(int(n * share) for n in grid)

    @jax.jit
    def sample(key):
        signal_key, phase_key = jax.random.split(key)
        x = jp.signals.sparse(signal_key, grid, sparsity, support=support, batch=32, family=family)
        if not real:
            x = x * jnp.exp(2j * np.pi * jax.random.uniform(phase_key, x.shape))
        known = {"support": support, "sparsity": sparsity, "real": real, "ndim": ndim}
        return jp.problem(amplitude=jp.signals.measure(x, ndim=ndim), **known), x

    usual = {"steps": 32, "updates": 150, "generations": 30, "restarts": 4}
    return jp.learn(start, sample, **usual | options)


def spectrogram(**options):
    """It learns from speech_a and jazz alone, so that speech_b and trumpet can test it."""
    sounds = [recording(name) for name in ("speech_a", "jazz")]

    def clips(size, hop):
        stft = jp.operators.STFT(40 * hop, size, hop)

        def draw(rng):
            x = np.stack([x[rng.integers(len(x) - 40 * hop) :][: 40 * hop] for x in sounds * 2])
            return jp.problem(amplitude=abs(jax.vmap(stft)(x)), operator=stft)

        return pooled(draw, 256)

    def decibels(x, problem, _):
        return 20 * jnp.log10(jp.diagnostics.residual(problem, x))

    start = type(jp.solvers.pretrained("spectrogram"))()
    curriculum = [clips(1024, 256), clips(512, 256), clips(512, 128)]
    more = {"steps": 32, "updates": 200, "restarts": 1, "method": "backprop"}
    return jp.learn(start, curriculum, loss=decibels, **more, **options)


LEVEL = jp.Annealer(level=0.9, spread=0.1, exponent=0.3, noise=0.4, sparse_echo=0.2, odds=0.5)
SPIKES = {
    "spread": (jp.Annealer(), "gaussian", (128,), 28),
    "level": (LEVEL, "paper", (128,), 24),
    "thin-spread": (jp.Annealer(sparse_echo=0.15), "gaussian", (256,), 36),
    "thin-level": (LEVEL.replace(sparse_echo=0.1), "paper", (256,), 28),
    "whole-spread": (jp.Annealer(sparse_echo=0.2), "gaussian", (128,), 24, True, 1),
    "whole-level": (LEVEL, "paper", (128,), 20, True, 1),
    "complex-spread": (jp.Annealer(sparse_echo=0.2), "gaussian", (64,), 14, False),
    "complex-level": (LEVEL, "paper", (64,), 12, False),
    "image-spread": (jp.Annealer(sparse_echo=0.15), "gaussian", (16, 16), 36),
    "image-level": (LEVEL.replace(sparse_echo=0.1), "paper", (16, 16), 30),
}
RECIPES = {"atoms": atoms, "atoms+": harder_atoms}
RECIPES |= {"molecules": molecules_, "spectrogram": spectrogram}
RECIPES |= {name: functools.partial(spikes, *arguments) for name, arguments in SPIKES.items()}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("--out", type=Path, help="by default, the shipped file")
    parser.add_argument("--checkpoint", type=Path)
    given = parser.parse_args()
    learned = RECIPES[given.name](checkpoint=given.checkpoint)
    for name in ("validated_at", "validation", "success"):
        print(name, np.round(learned.history[name], 3))
    shipped = Path(_pretrained.__file__).with_name(f"{given.name.rstrip('+')}.npz")
    jp.save(given.out or shipped, jax.tree.map(np.asarray, learned.solver))
