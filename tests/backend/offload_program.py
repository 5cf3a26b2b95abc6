"""Jitted solves from several threads at once: `python -m tests.backend.offload_program CALLS`.

It runs with XLA's default options, as a user's program does.
"""

import concurrent.futures
import faulthandler
import sys

import jax
import numpy as np

import jaxphase as jp
from tests.cases import magnitudes, recovered, sparse_signals

X = sparse_signals(0, 3, 4, n=32)
AMPLITUDE = magnitudes(X)
# Arguments this large are what JAX would copy on its own threads.
LARGE = np.tile(AMPLITUDE, (256, 1))


def search(amplitude):
    problem = jp.problem(amplitude=amplitude, support=16, sparsity=3, ndim=1)
    return jp.solve(problem, max_steps=20_000).x


def named(amplitude):
    problem = jp.problem(amplitude=amplitude, support=16, sparsity=3, ndim=1)
    return jp.solve(problem, jp.FISTAPH(jp.priors.L1(0.2)), restarts=16, max_steps=24).x[:4]


JITTED, MAPPED, NAMED = jax.jit(search), jax.jit(jax.vmap(search)), jax.jit(named)
SCANNED = jax.jit(lambda rows: jax.lax.scan(lambda _, row: (None, search(row)), None, rows)[1])
WAYS = [
    lambda: search(AMPLITUDE),
    lambda: JITTED(AMPLITUDE),
    lambda: MAPPED(AMPLITUDE),
    lambda: SCANNED(AMPLITUDE[None])[0],
    lambda: NAMED(LARGE),
    lambda: JITTED(jax.numpy.asarray(AMPLITUDE) * 2) / 2,
]


def call(number):
    return recovered(np.asarray(WAYS[number % len(WAYS)]()), X).all()


if __name__ == "__main__":
    faulthandler.dump_traceback_later(400, exit=True)
    assert "callback" in JITTED.lower(AMPLITUDE).as_text()
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        right = list(pool.map(call, range(int(sys.argv[1]))))
    print(f"{sum(right)} of {len(right)} right")
    JITTED(AMPLITUDE)  # The process must end cleanly with a call still in flight.
