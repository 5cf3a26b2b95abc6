"""Ctrl-C during endless jitted searches: `python -m tests.backend.interrupted_program`."""

import signal
import threading
import time

import jax
import numpy as np

import jaxphase as jp
from tests.cases import magnitudes, sparse_signals

EASY = magnitudes(sparse_signals(0, 3, 4, n=32))
HOPELESS = np.float32(abs(np.fft.fft(np.random.default_rng(0).normal(size=(4, 16)), 32)))


def search(amplitude):
    problem = jp.problem(amplitude=amplitude, support=16, sparsity=3, ndim=1)
    return jp.solve(problem, max_steps=2 * 10**9).solved


def after_heavy_work(amplitude):
    """XLA hands a large product to its own threads, and may call back from one of those."""
    ones = jax.numpy.ones((700, 700)) + 0 * amplitude[0, 0]
    return search(amplitude * (ones @ ones).mean() / 700)


WAYS = {
    "jit": jax.jit(search),
    "scan": jax.jit(lambda a: jax.lax.map(search, jax.numpy.stack([a] * 3))),
    "after other work": jax.jit(after_heavy_work),
    "vmap": jax.vmap(search),
}

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name, way in WAYS.items():
        assert way(EASY).all()
        press = threading.main_thread().ident, signal.SIGINT
        threading.Timer(0.7, signal.pthread_kill, press).start()
        try:
            way(HOPELESS).block_until_ready()
        except KeyboardInterrupt:
            assert way(EASY).all()
            for _ in range(100):
                time.sleep(0.1 * any(it.name == "jaxphase" for it in threading.enumerate()))
            print(name, "left", sum(it.name == "jaxphase" for it in threading.enumerate()))
