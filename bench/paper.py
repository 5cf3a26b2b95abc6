"""The paper's experiment: recovery and time of each method, on shared problems and starts.

Every finished comparison is written at once, so the same command resumes an interrupted run.
"""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxphase as jp
from bench.common import RESULTS, commit, machine, read_json, sparse_batch, write_json
from bench.learning import trained
from jaxphase.priors import L0, L1

FULL = {
    "sparsities": {
        64: (3, 7, 10, 13, 16, 21),
        128: (4, 9, 13, 17, 22, 28),
        256: (6, 13, 19, 26, 33, 42),
    },
    "snrs": (None, 20),
    "problems": 50,
    "options": {"restarts": 100, "max_steps": 300},
    # Lambda is swept at this entry of each n's sparsities.
    "swept": 2,
    "lambdas": (0.05, 0.1, 0.2, 0.4, 0.8),
    "wirtinger": (4.64, 21.5, 46.4, 100, 215, 464),
}
QUICK = {
    "sparsities": {32: (3, 5)},
    "snrs": (None, 20),
    "problems": 4,
    "options": {"restarts": 10, "max_steps": 50},
    "swept": 0,
    "lambdas": (0.1, 0.2),
    "wirtinger": (10, 100),
}
WITH_L1 = {"AM L1": jp.Fienup, "FISTAPH": jp.FISTAPH, "Wirtinger L1": jp.WirtingerFlow}
BY_METHOD = "rate", "rate_interval", "seconds", "seconds_interval"


def methods(wirtinger_lambda):
    return {
        "AM L0": jp.Fienup(L0()),
        "AM L1": jp.Fienup(L1(0.2)),
        "FISTAPH": jp.FISTAPH(L1(0.2)),
        "GESPAR": jp.GESPAR(),
        "Wirtinger L0": jp.WirtingerFlow(L0()),
        "Wirtinger L1": jp.WirtingerFlow(L1(wirtinger_lambda)),
        "learned": trained(),
        "untuned": None,
    }


def lambdas_of(grid, method):
    return grid["wirtinger" if method == "Wirtinger L1" else "lambdas"]


def compared(grid, path, name, solvers, n, sparsities, snr=None):
    """The comparison of this name, which is run unless the file has it."""
    if name not in read_json(path):
        cases = {
            k: sparse_batch(90_000 + n + k, n, k, grid["problems"], snr=snr) for k in sparsities
        }
        result = jp.compare(solvers, cases, **grid["options"], progress=False)
        print(name, result, sep="\n", flush=True)
        figures = {
            field: {method: values.tolist() for method, values in getattr(result, field).items()}
            for field in BY_METHOD
        } | {"compile_seconds": result.compile_seconds}
        write_json(
            path, read_json(path) | {"machine": machine(), "commit": commit(), name: figures}
        )
    saved = read_json(path)[name]
    arrays = ({method: np.array(it) for method, it in saved[field].items()} for field in BY_METHOD)
    counts = np.full(len(sparsities), grid["problems"])
    return jp.Comparison(counts, *arrays, saved["compile_seconds"], sparsities)


def swept(grid, path, n):
    """For each method with a lambda, its rates over that."""
    solvers = {
        f"{method} {lam}": kind(L1(lam))
        for method, kind in WITH_L1.items()
        for lam in lambdas_of(grid, method)
    }
    sparsity = grid["sparsities"][n][grid["swept"]]
    rates = compared(grid, path, f"n = {n}, lambdas", solvers, n, (sparsity,)).rate
    return {m: [rates[f"{m} {lam}"][0] for lam in lambdas_of(grid, m)] for m in WITH_L1}


def panels(rows, columns):
    size = 11, 0.6 + 2.7 * rows
    return plt.subplots(
        rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )


def run(grid, folder, stem):
    path, sizes = folder / f"{stem}.json", list(grid["sparsities"])
    lambdas, axes = panels(1, len(sizes))
    best = {}
    for ax, n in zip(axes.flat, sizes, strict=True):
        rates = swept(grid, path, n)
        # As in the paper, Wirtinger L1 gets its lambda in hindsight.
        best[n] = grid["wirtinger"][np.argmax(rates["Wirtinger L1"])]
        for method, values in rates.items():
            ax.semilogx(lambdas_of(grid, method), values, "o-", markersize=4, label=method)
        ax.set(title=f"n = {n}, K = {grid['sparsities'][n][grid['swept']]}", xlabel="lambda")
    axes[0, 0].set_ylabel("recovery rate")
    axes[0, -1].legend()

    (recovery, above), (time, below) = (panels(len(grid["snrs"]), len(sizes)) for _ in range(2))
    points = itertools.product(grid["snrs"], sizes)
    for (snr, n), *pair in zip(points, above.flat, below.flat, strict=True):
        name = f"n = {n}, " + (f"{snr} dB" if snr else "no noise")
        result = compared(grid, path, name, methods(best[n]), n, grid["sparsities"][n], snr)
        jp.plot.comparison(result, ax=pair)
        pair[0].get_legend().remove()
        for ax in pair:
            ax.set(title=name, xlabel="sparsity K")
    for figure in (recovery, time):
        figure.legend(above[0, 0].lines, list(result.rate), loc="outside upper center", ncols=8)
    for name, figure in {"lambda": lambdas, "recovery": recovery, "time": time}.items():
        figure.savefig(folder / f"{stem}-{name}.png", dpi=90)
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
    run(grid, options.folder, stem)


if __name__ == "__main__":
    main()
