"""What the untuned `solve` recovers at its default budget, and how far `solved` can be trusted."""

import numpy as np

import jaxphase as jp
from bench.common import probe, proportion, run_parts, sparse_batch

# No schedule or constant was tuned on keys from here up.
FIRST_KEY = 150_000


def point(n, sparsity, count, **options):
    label = ", ".join(
        f"{name} = {value}" for name, value in {"n": n, "K": sparsity, **options}.items()
    )
    problems, truth = sparse_batch(
        FIRST_KEY + sum(label.encode()) + 977 * sparsity, n, sparsity, count, **options
    )
    result = jp.solve(problems)
    right, solved = (
        np.asarray(jp.metrics.recovered(result.x, truth, ndim=1)),
        np.asarray(result.solved),
    )
    close = np.asarray(jp.metrics.relative_error(result.x, truth, ndim=1)) < 0.2
    return label, proportion(right) | {
        "within_20_percent": int(close.sum()),
        "marked": int(solved.sum()),
        "marked_but_wrong": int((solved & ~right).sum()),
        "marked_but_far": int((solved & ~close).sum()),
        "right_but_unmarked": int((right & ~solved).sum()),
        "median_steps": float(np.median(result.iterations)),
    }


def frontier():
    """Right means an error of under 1%."""
    for family in (
        {"sparsity": 32, "gaussian": True, "count": 30},
        {"sparsity": 40, "gaussian": True, "count": 40},
        {"sparsity": 64, "n": 1024, "count": 20},
        {"sparsity": 96, "n": 1024, "count": 40},
        {"sparsity": 20, "n": 8192, "count": 10},
        {"sparsity": 100, "n": 8192, "count": 4},
        {"sparsity": 24, "support": False, "count": 40},
    ):
        figures = probe("search", seed=500_000, **family)
        yield str(family), {key: figures[key] for key in ("right", "of")}


def noiseless():
    for family in ("uniform", "wide", "binary"):
        yield point(128, 24, 50, family=family)
    yield point(128, 24, 50, family="uniform", nonnegative=True)
    yield point(128, 20, 50, told=30)
    yield point(128, 20, 50, told=None)


def noisy():
    yield point(128, 24, 50, snr=20)
    yield point(128, 16, 50, snr=20, family="gaussian")


if __name__ == "__main__":
    run_parts("recovery", __doc__, [frontier, noiseless, noisy])
