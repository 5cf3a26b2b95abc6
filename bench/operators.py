"""The untuned solve with other operators, and what a noise model gains."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxphase as jp
from bench.common import RESULTS, proportion, race, recording, run_parts
from bench.objects import make_object

# No constant was tuned on seeds from here up.
FIRST_SEED = 400_000


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def recovered(operator, x, **known):
    problem = jp.problem(
        amplitude=abs(jax.vmap(operator)(x)), operator=operator, real=np.isrealobj(x), **known
    )
    found, flat = (np.reshape(signals, (len(x), -1)) for signals in (jp.solve(problem).x, x))
    turn = np.exp(1j * np.angle(np.sum(found.conj() * flat, 1, keepdims=True)))
    return np.linalg.norm(found * turn - flat, axis=1) < 0.01 * np.linalg.norm(flat, axis=1)


def masks():
    rng = np.random.default_rng(FIRST_SEED)
    operators = (jp.operators.Masks(1j ** rng.integers(4, size=(3, 32, 32))) for _ in range(4))
    yield (
        "3 masks",
        proportion(
            [recovered(operator, complex_normal(rng, 10, 32, 32)) for operator in operators]
        ),
    )


def transition(n=128):
    rng, rates = np.random.default_rng(FIRST_SEED), {}
    for ratio in (2.1, 2.2, 2.3, 2.4, 2.5, 3.0):
        matrices = (
            complex_normal(rng, round(ratio * n), n) for _ in range(2 if ratio < 2.3 else 4)
        )
        hits = [recovered(jp.operators.Matrix(a), complex_normal(rng, 10, n)) for a in matrices]
        rates[ratio] = proportion(hits)
        yield f"m = {ratio} n", rates[ratio]
    figure, ax = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    ax.plot(list(rates), [figures["rate"] for figures in rates.values()], "o-")
    ax.fill_between(
        list(rates), *np.transpose([figures["interval"] for figures in rates.values()]), alpha=0.15
    )
    ax.set(xlabel="m / n", ylabel="recovered", title=f"Complex Gaussian matrix, n = {n}")
    figure.savefig(RESULTS / "transition.png", dpi=90)


def sparse_rows(n=1000, sparsity=10, count=20):
    rng = np.random.default_rng(FIRST_SEED)
    x = np.asarray(
        jp.signals.sparse(FIRST_SEED, n, sparsity, support=n, batch=count, family="gaussian")
    )
    for rows in (200, 160, 130, 100, 80):
        operator = jp.operators.Matrix(rng.standard_normal((rows, n), np.float32))
        yield f"{rows} rows", proportion(recovered(operator, x, sparsity=sparsity))


def photon_noise(count=20):
    """The same solver from the same start, with the hard projection and with Poisson's."""
    rng = np.random.default_rng(FIRST_SEED)
    operator = jp.operators.Masks(1j ** rng.integers(4, size=(8, 32, 32)))
    x = np.array([make_object("strained", 96, rng)[0][32:64, 32:64] for _ in range(count)])
    intensity = np.asarray(abs(jax.vmap(operator)(x)), float) ** 2
    for level in (1, 10, 100):
        scale = level / intensity.mean((1, 2, 3), keepdims=True)
        truth = x * np.sqrt(scale[:, 0])
        problem = functools.partial(
            jp.problem, intensity=rng.poisson(intensity * scale), operator=operator, real=False
        )
        start, errors = jp.solve(problem(), max_steps=1000).x, {}
        for name, noise in (("hard", None), ("poisson", "poisson")):
            found = np.asarray(
                jp.solve(problem(noise=noise), jp.FISTAPH(), x0=start, max_steps=300).x
            )
            found, wanted = found.reshape(count, -1), truth.reshape(count, -1)
            size = np.linalg.norm(found, axis=1) / np.linalg.norm(wanted, axis=1)
            cosine = abs(np.sum(found.conj() * wanted, 1)) / np.sum(abs(wanted) ** 2, 1) / size
            errors[name] = {
                "error": np.median(np.sqrt(1 + size**2 - 2 * size * cosine)),
                "error at the best scale": np.median(np.sqrt(1 - cosine**2)),
                "size": np.median(size),
            }
        yield f"{level} counts a bin", errors | {"of": count}


def spectrograms():
    """Needs librosa. Neither recording was trained on."""
    import librosa

    settings = [(1024, 256, "hann", steps) for steps in (32, 8, 100)]
    settings += [(2048, 512, "hann", 32), (512, 256, "hann", 32), (512, 128, "hamming", 32)]
    for size, hop, window, steps in settings:
        figures = []
        for x in map(recording, ("speech_b", "trumpet")):
            stft = jp.operators.STFT(len(x), size, hop, window)
            c = np.asarray(abs(stft(x)))
            problem = jp.problem(amplitude=c, operator=stft)
            options = {"n_iter": steps, "hop_length": hop, "window": window, "length": len(x)}
            runs = {
                "jaxphase": lambda p=problem, steps=steps: jp.solve(p, max_steps=steps).x,
                "librosa": functools.partial(librosa.griffinlim, c, random_state=0, **options),
            }
            answers = {name: run() for name, run in runs.items()}
            if (size, steps) == (1024, 32):
                start = jp.solve(problem, max_steps=0).x
                answers["the start, then momentum 0.99"] = jp.unroll(
                    problem, jp.FISTAPH(momentum=0.99), start, steps
                ).x
            measured = {
                name: 20 * np.log10(float(jp.diagnostics.residual(problem, y)))
                for name, y in answers.items()
            }
            if (size, steps) == (1024, 32):
                times = race(runs, 3)
                measured["times faster"] = times["librosa"] / times["jaxphase"]
            figures.append(measured)
        means = {name: np.mean([row[name] for row in figures]) for name in figures[0]}
        yield f"{window} {size}, hop {hop}, {steps} steps", means


if __name__ == "__main__":
    run_parts("operators", __doc__, [masks, transition, sparse_rows, photon_noise, spectrograms])
