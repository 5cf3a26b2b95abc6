"""Problems made with NumPy alone, so that no test trusts the library to state its own question."""

import numpy as np

import jaxphase as jp


def sparse_signals(seed, sparsity, count=None, n=128):
    rng = np.random.default_rng(seed)
    x = np.zeros((count or 1, n), np.float32)
    for row in x:
        values = rng.uniform(3, 4, sparsity) * rng.choice([-1, 1], sparsity)
        row[rng.choice(n // 2, sparsity, replace=False)] = values
    return x if count else x[0]


def magnitudes(x, ndim=1):
    return abs(np.fft.fftn(x, axes=tuple(range(-ndim, 0))))


def sparse_problem(seed=0, sparsity=8, count=None, **options):
    x = sparse_signals(seed, sparsity, count)
    options = {"support": 64, "sparsity": sparsity, "ndim": 1} | options
    return jp.problem(amplitude=magnitudes(x), **options), x


def recovered(x, truth):
    """The paper's metric, by trying every shift, reversal and sign."""
    x, truth = np.sign(np.atleast_2d(x)), np.sign(np.atleast_2d(truth))
    variants = (
        s * np.roll(y, k, 1) for y in (x, x[:, ::-1]) for s in (1, -1) for k in range(x.shape[1])
    )
    return np.any([(variant == truth).all(1) for variant in variants], 0)


def residual(x, c, measured=True):
    misfit = np.where(measured, abs(np.fft.fftn(np.asarray(x))) - c, 0)
    return np.linalg.norm(misfit) / np.linalg.norm(np.where(measured, c, 0))


def random_signal(rng, shape, real=True):
    return rng.normal(size=shape) + (0 if real else 1j * rng.normal(size=shape))
