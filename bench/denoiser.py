"""A small convolutional denoiser as a prior, trained on synthetic images alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench.scenes import dead_leaves

WIDTHS, UPDATES, BATCH, PATCH, NOISE = (1, 16, 16, 16, 1), 2500, 8, 32, 10.0


def predicted_noise(layers, images):
    """With no biases, the network does not mind an image's scale."""
    features = images[..., None] - 128
    for number, kernel in enumerate(layers):
        features = jax.nn.relu(features) if number else features
        kernel = kernel if number else kernel - kernel.mean((0, 1))
        wide = jnp.pad(features, ((0, 0), (1, 1), (1, 1), (0, 0)), "edge")
        n, m = features.shape[1:3]
        patches = [wide[:, i : i + n, j : j + m] for i in range(3) for j in range(3)]
        features = jnp.concatenate(patches, -1) @ kernel.reshape(-1, kernel.shape[-1])
    return features[..., 0]


class Denoiser(jp.priors.Prior):
    layers: list
    lam: float = jp.solvers.schedule(1.0, nonnegative=True)

    needs_grid = False

    def prox(self, x, step=1.0):
        return x - step * self.lam * predicted_noise(self.layers, x[None])[0]


def trained_layers(updates=UPDATES):
    rng = np.random.default_rng(0)
    scenes = np.float32([dead_leaves(rng, 128) for _ in range(100)])
    layers = [
        np.float32(rng.normal(size=(3, 3, a, b)) * np.sqrt(2 / (9 * a)) * (b > 1))
        for a, b in itertools.pairwise(WIDTHS)
    ]
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, UPDATES, 0.02))

    @jax.jit
    def update(layers, state, clean, noise):
        def loss(layers):
            return jnp.mean((predicted_noise(layers, clean + noise) - noise) ** 2)

        change, state = optimizer.update(jax.grad(loss)(layers), state)
        return optax.apply_updates(layers, change), state

    state = optimizer.init(layers)
    for _ in range(updates):
        corners = rng.integers((len(scenes), 128 - PATCH, 128 - PATCH), size=(BATCH, 3))
        clean = np.stack([scenes[s, i : i + PATCH, j : j + PATCH] for s, i, j in corners])
        layers, state = update(
            layers, state, clean, NOISE * rng.standard_normal(clean.shape, np.float32)
        )
    return layers
