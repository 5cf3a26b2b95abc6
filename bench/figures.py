"""The pictures in the guides, all from simulated data."""

import numpy as np

import jaxphase as jp
from bench import objects, optics, samples, twins
from bench.common import RESULTS, run_parts


def _saved(figure, name, result):
    figure.savefig(RESULTS / f"{name}.png", dpi=70)
    return name, jp.Status(int(result.status)).name


def crystal():
    structure = jp.crystals.solve(twins.twin(16).reflections)
    yield _saved(jp.plot.structure(structure), "crystal", structure)


def scan():
    made = jp.ptycho.simulate(0, sample="star", size=48, frames=196, counts=300)
    result = jp.ptycho.solve(made.scan)
    yield _saved(jp.plot.scan(result), "scan", result)


def wave():
    rng, distances = np.random.default_rng(3), [40.0, 85.0, 130.0]
    counts = optics.counts_of(rng, samples.round_cells(rng, 128), distances)
    result = jp.optics.reconstruct(counts, distances, **optics.OPTICS)
    yield _saved(jp.plot.wave(result), "wave", result)


def pattern():
    _, counts, missing = objects.make_pattern("discs", 128, 1000)
    problem = jp.problem(intensity=counts, missing=missing, centered=True, real=False)
    result = jp.solve(problem)
    yield _saved(jp.plot.reconstruction(problem, result), "pattern", result)


if __name__ == "__main__":
    run_parts("figures", __doc__, [crystal, scan, wave, pattern])
