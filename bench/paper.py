"""The paper's experiment: recovery and time of each method, on shared problems and starts.

Every finished cell is written at once, so the same command resumes an interrupted run.
"""

import argparse
import itertools
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import jaxphase as jp
from bench.common import (
    RESULTS,
    commit,
    machine,
    proportion,
    read_json,
    sparse_batch,
    timed,
    write_json,
)
from bench.learning import trained
from jaxphase._util.arrays import take
from jaxphase.priors import L0, L1

FULL = {
    "sparsities": {
        64: (3, 7, 10, 13, 16, 21),
        128: (4, 9, 13, 17, 22, 28),
        256: (6, 13, 19, 26, 33, 42),
    },
    "snrs": (None, 20),
    "problems": 50,
    "starts": 100,
    "steps": 300,
    "wirtinger": (46.4, 100, 215),
    # Lambda is swept at this entry of each n's sparsities, with these further values.
    "swept": 2,
    "wider": (4.64, 21.5, 464),
    "lambdas": (0.05, 0.1, 0.4, 0.8),
}
QUICK = {
    "sparsities": {32: (3,)},
    "snrs": (None, 20),
    "problems": 4,
    "starts": 10,
    "steps": 50,
    "wirtinger": (10, 100),
    "swept": 0,
    "wider": (1,),
    "lambdas": (0.1,),
}
METHODS = (
    "AM L0",
    "AM L1",
    "FISTAPH",
    "GESPAR",
    "Wirtinger L0",
    "Wirtinger L1",
    "learned",
    "untuned",
)
# The untuned search gets ten times the steps of the others, which is less than its default.
SEARCH_SHARE = 10
COLOURS = {method: f"C{number}" for number, method in enumerate(METHODS)}


def solvers(grid, cells, n, snr, sparsity):
    """Solvers by method and lambda."""
    yield from {
        ("AM L0", None): jp.Fienup(L0(sparsity)),
        ("AM L1", 0.2): jp.Fienup(L1(0.2)),
        ("FISTAPH", 0.2): jp.FISTAPH(L1(0.2)),
        ("GESPAR", None): jp.GESPAR(),
        ("Wirtinger L0", None): jp.WirtingerFlow(L0(sparsity)),
        ("learned", None): trained(),
        ("untuned", None): None,
    }.items()
    for lam in grid["wirtinger"] if snr is None else [best_lambda(grid, cells, n, sparsity)]:
        yield ("Wirtinger L1", lam), jp.WirtingerFlow(L1(lam))
    if snr is None and sparsity == grid["sparsities"][n][grid["swept"]]:
        for lam in grid["lambdas"]:
            yield ("AM L1", lam), jp.Fienup(L1(lam))
            yield ("FISTAPH", lam), jp.FISTAPH(L1(lam))
        for lam in grid["wider"]:
            yield ("Wirtinger L1", lam), jp.WirtingerFlow(L1(lam))


def best_lambda(grid, cells, n, sparsity):
    """As in the paper, Wirtinger L1 gets the best lambda in hindsight for each n and K."""
    return max(
        grid["wirtinger"],
        key=lambda lam: cells.get(cell_name(n, None, sparsity, "Wirtinger L1", lam), {}).get(
            "rate", 0
        ),
    )


def run_cell(grid, solver, problems, truth, starts):
    """Problems go in pairs, one a core; a problem's time is half its pair's."""
    options = {"max_steps": SEARCH_SHARE * grid["starts"] * grid["steps"]}
    if solver is not None:
        options = {"x0": starts[None], "max_steps": solver.trained_steps or grid["steps"]}
    pairs = [
        take(jax.tree.map(np.asarray, problems), slice(i, i + 2)) for i in range(0, len(truth), 2)
    ]
    jp.solve(pairs[0], solver, **options)  # Compile.
    results, seconds = zip(
        *(timed(lambda p=p: jp.solve(p, solver, **options)) for p in pairs), strict=True
    )
    x, seconds = np.concatenate([result.x for result in results]), np.sort(seconds) / 2
    ranks = np.clip(scipy.stats.binom.interval(0.95, len(seconds), 0.5), 1, len(seconds)).astype(
        int
    )
    return proportion(jp.metrics.recovered(x, truth, ndim=1)) | {
        "seconds": float(np.median(seconds)),
        "seconds_interval": seconds[ranks - 1].tolist(),
    }


def cell_name(n, snr, sparsity, method, lam):
    return f"n={n} snr={snr} K={sparsity} {method} lam={lam}"


def has_failed(grid, cells, n, snr, sparsity, method):
    """Whether a method recovered nothing at a lower sparsity, where its curve then ends."""
    lower = (k for k in grid["sparsities"][n] if k < sparsity)
    return any(
        (reported(grid, cells, n, snr, k, method) or {"rate": 1})["rate"] == 0 for k in lower
    )


def run(grid, path):
    cells = read_json(path)
    points = (
        (n, k, snr) for snr in grid["snrs"] for n, ks in grid["sparsities"].items() for k in ks
    )
    for n, sparsity, snr in points:
        problems, truth = sparse_batch(
            90_000 + n + sparsity, n, sparsity, grid["problems"], snr=snr
        )
        starts = np.random.default_rng(n).normal(size=(grid["starts"], n)) * (np.arange(n) < n // 2)
        for label, solver in solvers(grid, cells, n, snr, sparsity):
            name = cell_name(n, snr, sparsity, *label)
            if name not in cells and not has_failed(grid, cells, n, snr, sparsity, label[0]):
                cells |= {
                    "machine": machine(),
                    "commit": commit(),
                    name: run_cell(grid, solver, problems, truth, starts),
                }
                write_json(path, cells)
                print(name, cells[name], flush=True)
        if sparsity == grid["sparsities"][n][-1]:
            jax.clear_caches()  # Every sparsity compiles anew, and XLA's memory mappings run out.
    return cells


def reported(grid, cells, n, snr, sparsity, method):
    lam = {"Wirtinger L1": best_lambda(grid, cells, n, sparsity), "AM L1": 0.2, "FISTAPH": 0.2}
    return cells.get(cell_name(n, snr, sparsity, method, lam.get(method)))


def draw_cells(ax, xs, cells, label, value="rate", interval="interval"):
    xs, cells = [x for x, cell in zip(xs, cells, strict=True) if cell], list(filter(None, cells))
    ax.plot(
        xs, [cell[value] for cell in cells], "o-", markersize=4, label=label, color=COLOURS[label]
    )
    ax.fill_between(
        xs,
        *np.transpose([cell[interval] for cell in cells]),
        color=COLOURS[label],
        alpha=0.12,
        linewidth=0,
    )


def draw_grid(grid, cells, path, ylabel, **keys):
    shape = len(grid["snrs"]), len(grid["sparsities"])
    figure, axes = plt.subplots(
        *shape, figsize=(11, 0.6 + 2.7 * shape[0]), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (snr, (n, ks)) in zip(
        axes.flat, itertools.product(grid["snrs"], grid["sparsities"].items()), strict=True
    ):
        for method in METHODS:
            draw_cells(
                ax, ks, [reported(grid, cells, n, snr, k, method) for k in ks], method, **keys
            )
        ax.set(
            title=f"n = {n}, " + (f"{snr} dB" if snr else "no noise"),
            xticks=ks,
            yscale="log" if keys else "linear",
        )
    figure.supxlabel("sparsity K")
    figure.supylabel(ylabel)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(METHODS)
    )
    figure.savefig(path, dpi=90)
    plt.close(figure)


def draw_lambdas(grid, cells, path):
    figure, axes = plt.subplots(
        1,
        len(grid["sparsities"]),
        figsize=(11, 3.2),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    lambdas = sorted((*grid["lambdas"], 0.2))
    for ax, (n, ks) in zip(axes.flat, grid["sparsities"].items(), strict=True):
        k = ks[grid["swept"]]
        for method, tried in (
            ("AM L1", lambdas),
            ("FISTAPH", lambdas),
            ("Wirtinger L1", sorted(grid["wirtinger"] + grid["wider"])),
        ):
            draw_cells(
                ax, tried, [cells[cell_name(n, None, k, method, lam)] for lam in tried], method
            )
        ax.set(title=f"n = {n}, K = {k}, no noise", xscale="log", xlabel="lambda")
    axes[0, 0].set_ylabel("recovery rate")
    axes[0, -1].legend()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny grid that checks the program")
    parser.add_argument("--folder", type=Path, default=RESULTS, help="where results and figures go")
    parser.add_argument("--sizes", type=int, nargs="+", help="run and draw only these n")
    options = parser.parse_args(arguments)
    grid, stem = (QUICK, "paper-quick") if options.quick else (FULL, "paper")
    if options.sizes:
        grid = grid | {"sparsities": {n: grid["sparsities"][n] for n in options.sizes}}
    options.folder.mkdir(parents=True, exist_ok=True)
    cells = run(grid, options.folder / f"{stem}.json")
    draw_grid(
        grid, cells, options.folder / f"{stem}-recovery.png", "recovery rate, with its 95% interval"
    )
    draw_grid(
        grid,
        cells,
        options.folder / f"{stem}-time.png",
        "median seconds a problem, with its 95% interval",
        value="seconds",
        interval="seconds_interval",
    )
    draw_lambdas(grid, cells, options.folder / f"{stem}-lambda.png")


if __name__ == "__main__":
    main()
