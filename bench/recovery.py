"""What the untuned `solve` recovers at its default budget, and how far `solved` can be trusted."""

import numpy as np

import jaxphase as jp
from bench.common import proportion, run_parts, sparse_batch, timed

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


def noiseless():
    for sparsity in (24, 32):
        yield point(128, sparsity, 100)
    yield point(128, 44, 10)
    yield point(256, 40, 20)
    for family in ("uniform", "wide", "binary"):
        yield point(128, 24, 50, family=family)
    yield point(128, 24, 50, family="uniform", nonnegative=True)
    yield point(128, 20, 50, told=30)
    yield point(128, 20, 50, told=None)
    problem = sparse_batch(FIRST_KEY, 128, 60, 1, family="uniform", told=30)[0][0]
    jp.solve(problem, max_steps=200_000)  # Compile.
    yield "a problem that cannot be solved", {"seconds": timed(lambda: jp.solve(problem))[1]}


def noisy():
    yield point(128, 24, 50, snr=20)
    yield point(128, 16, 50, snr=20, family="gaussian")
    yield point(128, 32, 10, snr=20)


if __name__ == "__main__":
    run_parts("recovery", __doc__, [noiseless, noisy])
