"""Holograms and defocused images of simulated samples, and masks for a modulator."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench import samples
from bench.common import ROOT, data_folder, race, run_parts, timed
from jaxphase._learn.lessons import Lesson, Score
from jaxphase._problem.build import build_model
from jaxphase._util.arrays import take
from jaxphase.optics import _solver

# Lengths are in pixels. With this wavelength, a distance of 2 spreads a point over one pixel.
OPTICS = {"wavelength": 0.5, "pixel": 1.0}
COUNTS = 1e4
# Training and tuning use seeds below this one.
SEED = 900_000


def counts_of(rng, wave, distances, counts=COUNTS, shifts=None):
    planes = jp.operators.Propagation(wave.shape, distances, **OPTICS, shifts=shifts)
    return rng.poisson(counts * abs(np.asarray(planes(wave))) ** 2)


class OneImage(Lesson):
    """One hologram of a sample on clear ground."""

    problem: jp.Problem
    truth: jax.Array
    noise: jax.Array

    @property
    def batch(self):
        return self.problem.batch

    @property
    def samples(self):
        return self.truth.shape[-1] * self.truth.shape[-2]

    def start(self, solver, key):
        model = build_model(self.problem)
        return model, solver.init(model, model.start(jnp.ones(self.truth.shape)), key)

    def step(self, solver, model, state, k):
        return solver.replace(noise=self.noise, sign=1.0).step(model, state, k)

    def score(self, solver, model, state, k):
        wave, truth = state.wave, self.truth
        scaled = wave * jnp.vdot(wave, truth) / jnp.vdot(wave, wave)
        error = jnp.linalg.norm(scaled - truth) / jnp.linalg.norm(truth - truth.mean())
        return Score(jnp.sqrt(error + 0.01), 1 - error**2 / 2, error)

    def least_success(self, solver):
        return 1 - 0.25**2 / 2


def lessons(seed, count, n=64, families=samples.CELLS):
    rng, each = np.random.default_rng(seed), []
    for family in itertools.islice(itertools.cycle(families), count):
        wave, distance = family(rng, n), [rng.uniform(0.3, 2) * n]
        counts = counts_of(rng, wave, distance, 10 ** rng.uniform(3, 4.5))
        planes = jp.operators.Propagation((n, n), distance, **OPTICS)
        problem = jp.problem(intensity=counts / counts.mean(), operator=planes, real=False)
        each.append(OneImage(problem, wave.astype("F"), np.float32(0.5 / counts.mean() ** 0.5)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


@jax.jit
def errors_of(solver, batch):
    def run(lesson):
        model, state = lesson.start(solver, None)
        state = jax.lax.fori_loop(
            0, _solver.STEPS, lambda k, state: lesson.step(solver, model, state, k), state
        )
        return lesson.score(solver, model, state, _solver.STEPS).residual

    return jax.lax.map(run, batch)


def training():
    """It rewrites the shipped schedules."""
    pool = lessons(1, 256)

    def sample(key):
        return take(pool, np.asarray(jax.random.choice(key, 256, (8,), replace=False)))

    rate = optax.cosine_decay_schedule(0.03, 80)
    learn = functools.partial(
        jp.learn,
        _solver.hand_set(),
        sample,
        steps=_solver.STEPS,
        updates=80,
        restarts=1,
        validation=lessons(2, 64),
        validate_every=10,
        frozen="momentum",
        optimizer=optax.chain(optax.normalize_by_update_norm(), optax.adam(rate)),
    )
    learned, seconds = timed(learn)
    names = "lam", "clearing", "mixing", "wrong_sign", "heat", "momentum"
    schedules = {name: np.float32(getattr(learned.solver, name)) for name in names}
    jp.save(ROOT / "jaxphase" / "optics" / "schedules.npz", schedules)
    yield "seconds", seconds
    yield "validation loss", learned.history["validation"].tolist()


def schedules():
    """The median share of the contrast that is left as error, with the same priors throughout."""
    tuning = lessons(3, 24)

    def constants(weight, momentum):
        return _solver.WaveSolver(heat=weight, momentum=momentum)

    grid = itertools.product((0.0, 0.003, 0.01, 0.03), (0.9, 0.95, 0.98))
    best = min(grid, key=lambda pair: np.mean(errors_of(constants(*pair), tuning) ** 0.5))
    yield "best constants", dict(zip(("heat", "momentum"), best, strict=True))
    solvers = {"best constants": constants(*best), "hand-set": _solver.hand_set()}
    solvers["learned"] = _solver.shipped()
    for name, families in (("cells", samples.CELLS), ("held out", samples.OTHERS[:2])):
        batch = lessons(SEED, 48, 96, families)
        yield name, {kind: float(np.median(errors_of(it, batch))) for kind, it in solvers.items()}


def from_the_truth(counts, distances, wave):
    planes = jp.operators.Propagation(wave.shape, distances, **OPTICS)
    problem = jp.problem(intensity=counts / COUNTS, operator=planes, real=False)
    return jp.solve(problem, jp.FISTAPH(), x0=wave, max_steps=300, tol=0).x


def reconstruction(count=4, n=128):
    """Medians of the contrast's error. Rough planes are off by up to 10% and by up to 3 pixels."""
    for family in samples.CELLS + samples.OTHERS:
        rng, rows = np.random.default_rng(SEED), []
        for number in range(count):
            wave, row = family(rng, n), {}
            for name, distances in (("one", [1.0]), ("three", [0.3, 0.65, 1.0])):
                stated = distances = np.array(distances) * rng.uniform(0.5, 2) * n
                shifts = rng.uniform(-3, 3, (len(distances), 2)) * (is_rough := number % 2)
                counts = counts_of(rng, wave, distances, shifts=shifts - shifts[0])
                if is_rough:
                    name, stated = f"{name}, rough", stated * rng.uniform(0.9, 1.1, len(stated))
                result = jp.optics.reconstruct(counts, stated, **OPTICS)
                row[name] = samples.contrast_error(result.x, wave)
                row[f"{name}: SOLVED"] = bool(result.solved)
                row[f"{name}: SOLVED but wrong"] = bool(result.solved) and row[name] > 0.35
                if name == "three":
                    found = from_the_truth(counts, distances, wave)
                    row["three, from the truth"] = samples.contrast_error(found, wave)
            rows.append(row)
        columns = {name: [row[name] for row in rows if name in row] for name in rows[0] | rows[1]}
        yield (
            family.__name__,
            {
                name: sum(column) if "SOLVED" in name else float(np.median(column))
                for name, column in columns.items()
            },
        )


def large():
    """With compiling."""
    rng = np.random.default_rng(SEED)
    whole = np.block([[samples.round_cells(rng, 160) for _ in range(8)] for _ in range(8)])
    for distances in ([200.0], [60.0, 130.0, 200.0]):
        counts = counts_of(rng, whole, distances)[:, :1024, :1024]
        result, seconds = timed(
            functools.partial(jp.optics.reconstruct, counts, distances, **OPTICS)
        )
        error = samples.contrast_error(result.x, whole[:1024, :1024])
        yield f"1024 x 1024, {len(distances)} planes", {"seconds": seconds, "error": error}


@jax.jit
def weighted_gerchberg_saxton(target, steps):
    """The phase from Di Leonardo, Ianni and Ruocco's iteration (2007)."""
    wanted = jnp.sqrt(jnp.fft.ifftshift(target))

    def unit(values):
        return values * jax.lax.rsqrt(values.real**2 + values.imag**2 + 1e-30)

    def step(_, carry):
        weights, aim = carry
        far = jnp.fft.fft2(unit(jnp.fft.ifft2(aim)))
        weights *= wanted * jax.lax.rsqrt(far.real**2 + far.imag**2 + 1e-30)
        weights /= weights.max()
        return weights, weights * unit(far)

    start = wanted * jnp.exp(2j * np.pi * jax.random.uniform(jax.random.key(1), target.shape))
    return jnp.angle(jnp.fft.ifft2(jax.lax.fori_loop(0, steps, step, (wanted, start))[1]))


def square_pixels(shape):
    return np.outer(*(np.sinc((np.arange(n) - n // 2) / n) ** 2 for n in shape))


def figures_of(phase, target):
    """Behind a modulator whose square pixels fill it."""
    intensity = abs(np.fft.fftshift(np.fft.fft2(np.exp(1j * np.asarray(phase, float))))) ** 2
    intensity *= square_pixels(intensity.shape) / intensity.sum()
    found, wanted = intensity[target > 0], target[target > 0]
    ratio, scaled = found / wanted, found * (wanted @ wanted) / (found @ wanted)
    return {
        "unevenness": np.ptp(ratio) / (ratio.max() + ratio.min()),
        "error": np.linalg.norm(scaled - wanted) / np.linalg.norm(wanted),
        "efficiency": found.sum(),
    }


def spot_targets(rng, n=256, count=12):
    for _ in range(count):
        scattered, grid = np.zeros((2, n, n), np.float32)
        spots = round(60 * (1000 / 60) ** rng.random())
        places = rng.choice(n * n // 4, spots, replace=False)
        scattered[n // 4 + places // (n // 2), n // 4 + places % (n // 2)] = 1
        side = round(spots**0.5)
        pitch = rng.integers(3, n // 2 // side + 2)
        top, left = rng.integers(n // 8, n // 3, 2)
        grid[top : top + side * pitch : pitch, left : left + side * pitch : pitch] = 1
        yield "scattered spots", scattered
        yield "spots on a grid", grid


def masks():
    """Beside the baseline with 50 steps for spots, and with 200 for pictures, at 256 x 256."""
    photos = np.load(data_folder() / "photos" / "photos.npz")
    pictures = [("pictures", np.pad(np.float32(it) / 255, 64)) for it in photos.values()]
    rows = {}
    for kind, target in [*spot_targets(np.random.default_rng(SEED)), *pictures]:
        steps = 200 if kind == "pictures" else 50
        designs = {
            "jaxphase": lambda target=target: jp.optics.hologram(target).phase,
            "baseline": functools.partial(
                weighted_gerchberg_saxton, np.float32(target / square_pixels(target.shape)), steps
            ),
        }
        for name, seconds in race(designs, 3).items():
            figures = figures_of(designs[name](), target) | {"seconds": seconds}
            rows.setdefault(f"{kind}, {name}", []).append(figures)
    for label, runs in rows.items():
        medians = {name: float(np.median([run[name] for run in runs])) for name in runs[0]}
        yield label, medians | {"worst unevenness": float(max(it["unevenness"] for it in runs))}


if __name__ == "__main__":
    run_parts("optics", __doc__, [schedules, reconstruction, large, masks, training])
