"""What each of the CPU's special paths is worth: whole jobs, with that path switched off."""

import collections
import contextlib
import functools
import math
from unittest import mock

import numpy as np

import jaxphase as jp
from bench.common import race, run_parts, sparse_batch
from jaxphase._backend import dft, kept, lanes_last

FISTAPH = jp.FISTAPH(jp.priors.L1(0.2))


def _priced_out(*forms):
    return [(form, "cost", property(lambda _: math.inf)) for form in forms]


SWITCHES = {
    "lanes last": [(lanes_last, "FEWEST_LANES", math.inf)],
    "ParityDFT": _priced_out(dft.ParityDFT),
    "FoldedDFT": _priced_out(dft.FoldedDFT),
    "FactoredDFT": _priced_out(dft.FactoredDFT),
    "PrunedFFT": [(dft, "PrunedFFT", dft.WholeFFT)],
}


def named(n, solver=FISTAPH, count=20):
    problems = sparse_batch(n, n, 12, count)[0]
    return functools.partial(jp.solve, problems, solver, max_steps=200 * 128 // n, tol=0)


def search(n, count):
    return functools.partial(jp.solve, sparse_batch(n, n, 12, count)[0])


def image(shape):
    x = np.random.default_rng(0).random([n // 2 for n in shape])
    amplitude = abs(np.fft.fftn(x, shape, range(len(shape)))).astype(np.float32)
    problem = jp.problem(amplitude=amplitude, support=shape[0] // 2)
    return functools.partial(jp.solve, problem, jp.HIO(), restarts=2, max_steps=200, tol=0)


def jobs():
    """Each job, and the paths that it takes."""
    yield "FISTAPH, n = 128", named(128), ["lanes last", "ParityDFT"]
    yield "FISTAPH, n = 512", named(512), ["FactoredDFT"]
    yield "RRR, n = 128", named(128, jp.RRR()), ["FoldedDFT"]
    yield "search, n = 128", search(128, 400), ["lanes last"]
    yield "HIO, 256 x 256", image((256, 256)), ["PrunedFFT"]
    yield "HIO, 64 x 64 x 64", image((64, 64, 64)), ["PrunedFFT"]


def without(job, patches):
    """The job with these patches, and with compiled programs of its own."""
    patches = [*patches, (kept, "_programs", collections.OrderedDict())]

    def patched():
        with contextlib.ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            return job()

    return patched


def switched_off():
    for label, job, paths in jobs():
        times = race({path: without(job, SWITCHES.get(path, [])) for path in ["all", *paths]}, 11)
        yield (
            label,
            {"seconds": times["all"]} | {path: times[path] / times["all"] for path in paths},
        )


if __name__ == "__main__":
    run_parts("paths", __doc__, [switched_off])
