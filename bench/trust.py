"""How far `SOLVED` and `uncertainty` can be trusted, on problems from `bench.composer`."""

import collections

import numpy as np

import jaxphase as jp
from bench import composer
from bench.common import proportion, run_parts

# The verdict was developed on seeds below this one.
SEED = 700_000
WRONG = 0.35


def outcomes(setting, count, held_out, seed=SEED):
    """One record for each problem of this setting."""
    batch = composer.compose(seed, setting, count, held_out)
    result = jp.solve(batch.problems, prior=setting.prior, max_steps=setting.steps)
    errors = jp.metrics.relative_error(
        result.x, batch.truth, ndim=len(setting.grid), operator=batch.operator
    )
    columns = {
        "setting": [setting.name] * count,
        "placement": batch.placements,
        "noisy": np.isfinite(batch.snr),
        "error": errors,
        "solved": result.solved,
        "uncertainty": result.uncertainty,
    }
    return np.rec.fromarrays([np.asarray(it) for it in columns.values()], names=list(columns))


def summary(records):
    solved = [record for record in records if record.solved]
    noisy = [record for record in solved if record.noisy]
    return {
        "problems": len(records),
        "right": sum(bool(record.error <= WRONG) for record in records),
        "solved": len(solved),
        "solved but wrong": sum(bool(record.error > WRONG) for record in solved),
        "solved and noisy": len(noisy),
        "of those, uncertainty within a factor of two": sum(
            bool(record.error / 2 <= record.uncertainty <= 2 * record.error) for record in noisy
        ),
    }


def report(settings, unit, held_out):
    records = [
        record
        for setting in settings
        for record in outcomes(setting, round(unit * setting.share), held_out)
    ]
    wrong = [record.error > WRONG for record in records if record.solved]
    yield "all", summary(records) | {"wrong among solved": proportion(wrong)}
    for kind in ("placement", "setting"):
        families = collections.defaultdict(list)
        for record in records:
            families[record[kind]].append(record)
        for name, family in families.items():
            yield f"{kind} {name}", summary(family)


def held_out():
    """Families that played no part in the design: in every problem, a placement or a setting."""
    yield from report(composer.SETTINGS, 140, held_out=True)


def developed():
    """The families that the verdict was designed on, with other seeds."""
    yield from report([it for it in composer.SETTINGS if not it.held_out], 140, held_out=False)


if __name__ == "__main__":
    run_parts("trust", __doc__, [held_out, developed])
