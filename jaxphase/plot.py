"""Figures, with matplotlib (the `plot` extra).

Each function returns its figure, and takes `ax` to draw into a figure of yours. Where a function
draws several panels, `ax` may hold one for each; a single one is divided among them.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxphase import metrics
from jaxphase._compare import Comparison
from jaxphase._problem.data import is_fourier
from jaxphase._problem.problem import Problem
from jaxphase._problem.support import bounding_box
from jaxphase._run.result import Result
from jaxphase._spikes import Spikes
from jaxphase._util.messages import require
from jaxphase._util.pytree import schedules as _schedules
from jaxphase.imaging import PRTF
from jaxphase.operators import STFT
from jaxphase.solvers._base import Method

if TYPE_CHECKING:
    from jaxphase.crystals import Structure
    from jaxphase.optics import Hologram
    from jaxphase.ptycho import ScanResult

__all__ = [
    "comparison",
    "convergence",
    "hologram",
    "prtf",
    "reconstruction",
    "restarts",
    "scan",
    "schedules",
    "signal",
    "structure",
    "training",
    "wave",
]

_COLOURS = {"C": "0.35", "N": "#2b5fd9", "O": "#d92b2b", "F": "#7ccf4f", "S": "#e0c020"}
_COLOURS |= {"Cl": "#2faf3f", "P": "#f08020", "B": "#f0a8a8", "Br": "#962828", "I": "#8a2d9c"}
_MOST_LABELS = 70


def _panels(rows: int, columns: int, width: float = 4.4, height: float = 3.8) -> tuple[Any, Any]:
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        rows, columns, figsize=(width * columns, height * rows), layout="constrained", squeeze=False
    )
    return figure, axes.ravel()


def _axis(ax: Any) -> Any:
    return _axes(ax, 1, 1, 6.4, 3.4)[0]


def _axes(ax: Any, count: int, columns: int, *size: float) -> np.ndarray:
    """`count` panels: new ones, the given ones, or parts of the one that is given."""
    rows = math.ceil(count / columns)
    if ax is None:
        axes = _panels(rows, columns, *size)[1]
    elif np.size(ax) == 1 and count > 1:
        whole = np.ravel(ax)[0]
        whole.set_axis_off()
        corners = [(i % columns / columns, 1 - (i // columns + 1) / rows) for i in range(count)]
        axes = np.array([whole.inset_axes((*at, 0.8 / columns, 0.8 / rows)) for at in corners])
    elif len(axes := np.ravel(ax)) < count:
        raise ValueError(f"this figure has {count} panels, but ax holds {len(axes)}; pass {count}.")
    for spare in axes[count:] if ax is None else ():
        spare.set_axis_off()
    return axes[:count]


def _answer(x: Any) -> np.ndarray:
    if isinstance(x, Result | Spikes) and np.ndim(x.residual):
        raise ValueError("this result is a batch; pick one, as result[0].")
    return np.asarray(x.x if isinstance(x, Result | Spikes) else x)


def _stems(ax: Any, x: np.ndarray, truth: np.ndarray | None = None) -> None:
    show = np.abs if np.iscomplexobj(x) else np.asarray
    used = np.flatnonzero(x)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.vlines(used, 0, show(x)[used], linewidth=1)
    ax.plot(used, show(x)[used], ".", label="recovered")
    if truth is not None:
        used = np.flatnonzero(truth)
        ax.plot(used, show(truth)[used], "o", color="C1", fillstyle="none", label="truth")
        ax.legend()
    ax.set(xlabel="index", ylabel="modulus" if np.iscomplexobj(x) else "value")


def _window(x: np.ndarray) -> tuple[np.ndarray, ...]:
    """Periodic indices of the part of an image that holds the object."""
    if not x.any():
        return np.ix_(*map(np.arange, x.shape))
    box, origin = bounding_box(abs(x) > 1e-4 * abs(x).max())
    margins = [min(size // 12 + 1, (n - size) // 2) for size, n in zip(box, x.shape, strict=True)]
    spans = zip(origin, box, margins, x.shape, strict=True)
    return np.ix_(*(np.arange(first - m, first + size + m) % n for first, size, m, n in spans))


def _image(ax: Any, x: np.ndarray, title: str) -> None:
    if x.ndim == 3:
        x, title = abs(x).sum(0), f"{title} (projected)"
    values = abs(x) if np.iscomplexobj(x) else x * (np.sign(x.sum()) or 1)
    peak = abs(values).max() or 1
    style: dict[str, Any] = {"cmap": "inferno"}
    visible = abs(values[abs(values) > 1e-4 * peak])
    if values.min() < -0.3 * peak:
        style = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    elif 0 < visible.size < 0.02 * values.size and np.median(visible) < 0.1 * peak:
        # A few points of very unequal size, such as stars, vanish on a linear scale.
        values = np.maximum(values, peak * 1e-4)
        style = {"cmap": "inferno", "norm": "log"}
    ax.figure.colorbar(ax.imshow(values, interpolation="nearest", **style), ax=ax, shrink=0.8)
    ax.set(title=title, xticks=[], yticks=[])


def comparison(result: Comparison, *, ax: Any = None) -> Any:
    """The paper's two figures, from `compare`: each method's recovery and time, over the cases."""
    if not isinstance(result, Comparison):
        raise TypeError(f"pass what compare returned, not a {type(result).__name__}.")
    rates, times = _axes(ax, 2, 2, 5, 3.6)[:2]
    are_numbers = all(isinstance(label, int | float) for label in result.labels)
    places = np.array(result.labels) if are_numbers else np.arange(len(result.labels))
    order = np.argsort(places)
    for panel, values, intervals in (
        (rates, result.rate, result.rate_interval),
        (times, result.seconds, result.seconds_interval),
    ):
        for name in values:
            (line,) = panel.plot(places[order], values[name][order], "o-", markersize=4, label=name)
            low, high = intervals[name][order].T
            panel.fill_between(places[order], low, high, color=line.get_color(), alpha=0.12, lw=0)
        panel.set_xticks(places, map(str, result.labels), parse_math=False)
    rates.set(ylabel="recovery rate", ylim=(-0.03, 1.03))
    times.set(ylabel="seconds a problem", yscale="log")
    for text in rates.legend(rates.lines, list(result.rate)).texts:
        text.set_parse_math(False)
    return rates.figure


def signal(x: ArrayLike, truth: ArrayLike | None = None, *, ax: Any = None) -> Any:
    """A signal or a result, aligned with the truth if given: stems in 1-D, else images."""
    x = _answer(x)
    if truth is not None:
        truth = np.asarray(truth)
        x = np.asarray(metrics.align(x, truth))
    if x.ndim == 1:
        _stems(ax := _axis(ax), x, truth)
        return ax.figure
    shown = {"recovered": x} if truth is None else {"truth": truth, "recovered": x}
    axes = _panels(1, len(shown))[1] if ax is None else np.ravel(ax)
    window = _window(x if truth is None else truth)
    for panel, (title, image) in zip(axes[::-1], reversed(shown.items()), strict=False):
        _image(panel, image[window], title)
    return axes[0].figure


def reconstruction(
    problem: Problem, x: Any, truth: ArrayLike | None = None, *, ax: Any = None
) -> Any:
    """The measured data beside the reconstruction, its phase if it is complex, and any truth."""
    found, x = x, _answer(x)
    title = "reconstruction"
    if isinstance(found, Result | Spikes):
        title += f", residual {float(found.residual):.3g}"
    if x.shape != problem.signal_shape or problem.batch:
        raise ValueError(f"x has shape {x.shape}; pass one problem and a signal on its grid.")
    if truth is not None:
        truth = np.asarray(truth)
        x = np.asarray(metrics.align(x, truth, operator=problem.operator))
    with_phase, with_truth = np.iscomplexobj(x) and x.ndim > 1, truth is not None and x.ndim > 1
    count = 2 + with_phase + with_truth
    axes = _axes(ax, count, count)
    figure = axes[0].figure
    _data(axes[0], problem, x)
    if x.ndim == 1:
        if isinstance(found, Spikes):
            sizes = np.asarray(found.amplitudes)
            heights = (abs(sizes) if np.iscomplexobj(sizes) else sizes)[sizes != 0]
            axes[1].stem(np.asarray(found.positions)[sizes != 0, 0], heights, basefmt="0.7")
        elif isinstance(problem.operator, STFT):
            axes[1].plot(x, linewidth=0.5)
        else:
            _stems(axes[1], x, truth)
        axes[1].set_title(title)
        return figure
    window = _window(x if truth is None else truth)
    _image(axes[1], x := x[window], title)
    if truth is not None:
        _image(axes[-1], truth[window], "truth")
    if with_phase:
        x = x[len(x) // 2] if x.ndim == 3 else x
        phase = np.where(abs(x) > 0.1 * abs(x).max(), np.angle(x * x.sum().conj()), np.nan)
        image = axes[2].imshow(phase, cmap="twilight", vmin=-np.pi, vmax=np.pi)
        figure.colorbar(image, ax=axes[2], shrink=0.8)
        axes[2].set(title="phase", xticks=[], yticks=[])
    return figure


def _data(ax: Any, problem: Problem, x: np.ndarray) -> None:
    missing = False if problem.missing is None else np.asarray(problem.missing)
    pattern = np.where(missing, np.nan, np.asarray(problem.amplitude, float))
    if is_fourier(problem) and not problem.centered:
        pattern = np.fft.fftshift(pattern)
    if pattern.ndim == 1 and is_fourier(problem):
        frequencies, fitted = np.fft.fftshift(np.fft.fftfreq(len(x))), abs(np.fft.fft(x))
        fitted = np.fft.fftshift(fitted) if problem.centered else fitted
        if problem.operator is not None:
            fitted = fitted * abs(np.asarray(jax.tree.leaves(problem.operator)[0]))
        ax.plot(frequencies, pattern, ".", color="C1", label="measured")
        fitted = fitted if problem.centered else np.fft.fftshift(fitted)
        ax.plot(frequencies, fitted, linewidth=1, label="fitted")
        ax.set(xlabel="cycles per sample", ylabel="amplitude", title="Fourier magnitudes")
        ax.legend()
    elif pattern.ndim == 1:
        ax.plot(pattern, ".", color="C1")
        ax.set(xlabel="measurement", ylabel="amplitude", title="measured magnitudes")
    else:
        while pattern.ndim > 2:
            pattern = pattern[len(pattern) // 2]
        floor = np.min(pattern, where=pattern > 0, initial=np.nanmax(pattern, initial=0) or 1)
        style = {} if is_fourier(problem) else {"aspect": "auto", "origin": "lower"}
        image = ax.imshow(
            2 * np.log10(np.maximum(pattern, floor)), interpolation="nearest", **style
        )
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
        ax.set(title="log10 of the measured intensity", xticks=[], yticks=[])


def _map(ax: Any, values: np.ndarray, title: str, **style: Any) -> None:
    ax.figure.colorbar(ax.imshow(values, **style), ax=ax, shrink=0.8)
    ax.set(title=title, xticks=[], yticks=[])


def wave(x: Any, *, ax: Any = None) -> Any:
    """The modulus and the phase of a 2-D wave, or of the result of `optics.reconstruct`."""
    phase = getattr(x, "phase", None)
    if (x := _answer(x)).ndim != 2:
        raise ValueError(f"x has shape {x.shape}; pass one 2-D wave.")
    axes = _axes(ax, 2, 2)
    _map(axes[0], abs(x), "modulus", cmap="gray")
    _map(axes[1], np.angle(x) if phase is None else phase, "phase in radians", cmap="viridis")
    return axes[0].figure


def hologram(mask: "Hologram", *, ax: Any = None) -> Any:
    """A mask from `optics.hologram`, beside the far field that it makes."""
    if mask.batch:
        raise ValueError("this hologram is a batch; pick one, as mask[0].")
    axes = _axes(ax, 2, 2)
    _map(axes[0], np.asarray(mask.phase), "phase in radians", cmap="twilight")
    title = f"error {float(mask.error):.1%}, efficiency {float(mask.efficiency):.0%}"
    _map(axes[1], np.asarray(mask.intensity), title, cmap="inferno")
    return axes[0].figure


def scan(result: "ScanResult", *, ax: Any = None) -> Any:
    """What `ptycho.solve` found: the object, the probe, the moves of the positions, and the run.

    The phase of each slice of a thick object follows, unless `ax` has only six panels.
    """
    is_deep = result.thickness is not None and (ax is None or np.size(ax) > 6)
    axes = _axes(ax, 6 + is_deep * len(result.slices), 3, 5.0, 4.4)
    is_lit = result.illumination > 0.05 * np.average(
        result.illumination, weights=result.illumination + 1e-30
    )
    is_lit |= not is_lit.any()
    window = np.ix_(is_lit.any(1), is_lit.any(0))
    parts = {"phase in radians": np.angle(result.object), "modulus": abs(result.object)}
    for number, layer in enumerate(result.slices if is_deep else (), 1):
        parts[f"phase of slice {number}"] = np.angle(layer)
    for panel, (title, values) in zip([*axes[:2], *axes[6:]], parts.items(), strict=True):
        low, high = np.quantile(values[is_lit], [0.005, 0.995])
        _map(
            panel, np.where(is_lit, values, np.nan)[window], title, cmap="gray", vmin=low, vmax=high
        )
        _scale_bar(panel, window[1].size, result.pixel)

    strongest = result.probe[0] / abs(result.probe[0]).max()
    hues = np.stack(
        [np.angle(strongest) / (2 * np.pi) % 1, np.ones(strongest.shape), abs(strongest)], -1
    )
    axes[2].imshow(require("matplotlib.colors", "plot").hsv_to_rgb(hues.clip(0, 1)))
    name = "pupil" if result.kind == "fourier" else "probe"
    axes[2].set_title(f"{name}, mode 1 of {len(result.probe)}; hue is phase")
    axes[2].set_axis_off()
    if result.kind != "fourier":
        _scale_bar(axes[2], len(strongest.T), result.pixel)

    calibrated = result.stated @ result.calibration.stage.T + result.calibration.offset
    places, moves = (
        (calibrated - result.origin) / result.unit,
        (result.positions - calibrated) / result.unit,
    )
    rms = np.sqrt(np.mean(np.sum(moves**2, 1)))
    axes[3].plot(*places.T[::-1], ".", color="0.7", markersize=2)
    if "positions" in result.refined:
        axes[3].quiver(*places.T[::-1], *moves.T[::-1], angles="xy", color="C0")
    axes[3].set(title=f"position corrections: {rms:.2f} pixels rms", aspect="equal")
    axes[3].invert_yaxis()

    axes[4].semilogy(
        np.arange(1, len(result.history) + 1), result.history, label="frames that it saw"
    )
    axes[4].axhline(result.misfit, color="C1", linestyle="--", label="held-out frames, at the end")
    axes[4].set(xlabel="epoch", title="rms misfit of the amplitudes")
    axes[4].legend()
    if result.ring_correlation is None:
        axes[5].set_axis_off()
        sentences = [result.message, *result.describe().splitlines()]
        axes[5].text(0, 1, "\n".join(textwrap.fill(line, 52) for line in sentences), va="top")
    else:
        axes[5].plot(
            result.ring_correlation[0], result.ring_correlation[1:].T, label=["halves", "half bit"]
        )
        axes[5].set(xlabel="cycles a pixel", title="ring correlation")
        axes[5].legend()
    return axes[0].figure


def _scale_bar(ax: Any, columns: int, pixel: np.ndarray | None) -> None:
    """A bar of a round length, in the lower left corner of an image."""
    width = columns * (1 if pixel is None else pixel[1])
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= width / 4)
    label = f"{length:g} pixels"
    if pixel is not None:
        label = require("matplotlib.ticker", "plot").EngFormatter("m")(length)
    style = {"color": "yellow", "transform": ax.transAxes}
    ax.plot([0.05, 0.05 + length / width], [0.05, 0.05], linewidth=3, **style)
    ax.text(
        0.05,
        0.08,
        label,
        bbox={"facecolor": "black", "alpha": 0.5, "pad": 1, "linewidth": 0},
        **style,
    )


def convergence(runs: Any, *, ax: Any = None) -> Any:
    """How runs went, against the step.

    It shows the residual for what `solve(..., history=True)` returned, and the objective for what
    `unroll` returned. A dict of such runs is drawn with its keys as labels.
    """
    labelled = runs if isinstance(runs, Mapping) else {"": runs}
    if any(isinstance(run, Result) and run.history is None for run in labelled.values()):
        raise ValueError("this result has no history; call solve with history=True.")
    ax = _axis(ax)
    for number, (label, run) in enumerate(labelled.items()):
        if isinstance(run, Result):
            values, steps = np.asarray(run.history), np.asarray(run.history_steps)
        else:
            values = np.asarray(getattr(run, "objective", run))
            steps = np.broadcast_to(np.arange(1, values.shape[-1] + 1), values.shape)
        steps, curves = (part.reshape(-1, values.shape[-1]).T for part in (steps, values))
        opacity = max(0.15, curves.shape[1] ** -0.5)
        ax.semilogy(steps, curves, f"C{number}", alpha=opacity)[0].set_label(label)
    kinds = {"residual" if isinstance(run, Result) else "objective" for run in labelled.values()}
    ax.set(xlabel="step", ylabel=" or ".join(sorted(kinds)))
    if isinstance(runs, Mapping):
        for handle in ax.legend().legend_handles:
            handle.set_alpha(1)
    return ax.figure


def restarts(result: Result, *, ax: Any = None) -> Any:
    """The restarts' residuals in order. Successes stand apart at the low end."""
    _answer(result)
    if result.restart_residuals is None:
        raise ValueError("the untuned search keeps no restarts; pass a solver to solve.")
    ax, residuals = _axis(ax), np.sort(np.asarray(result.restart_residuals))
    ax.semilogy(np.arange(1, len(residuals) + 1), residuals, ".")
    ax.set(xlabel="restart, best first", ylabel="residual")
    return ax.figure


def schedules(solver: Any, *others: Any, ax: Any = None) -> Any:
    """Each schedule of a solver, or of what `learn` returned, against the step.

    Several solvers are overlaid: give them one after the other, as a list, or as a dict by label.
    """
    labelled = solver
    if not isinstance(solver, Mapping):
        listed = [*(solver if isinstance(solver, list | tuple) else [solver]), *others]
        labelled = {f"{i + 1}: {type(_solver_in(it)).__name__}": it for i, it in enumerate(listed)}
    solvers = {label: _solver_in(item) for label, item in labelled.items()}
    lengths = [np.size(values) for it in solvers.values() for values, _ in _schedules(it).values()]
    steps = np.arange(max([2, *lengths]))
    # The paper's momentum is no field of a solver until it is written out.
    found = {
        label: _schedules(it.with_schedules(len(steps)) if isinstance(it, Method) else it)
        for label, it in solvers.items()
    }
    names = list(dict.fromkeys(name for each in found.values() for name in each))
    if not names:
        raise ValueError(f"{solver!r} has no schedule to plot.")
    axes = _axes(ax, len(names), min(len(names), 5), 3.2, 2.5)
    for panel, name in zip(axes, names, strict=True):
        for number, (label, each) in enumerate(found.items()):
            if name in each:
                values = np.take(np.asarray(each[name][0]), steps, mode="clip")
                panel.plot(steps, values, ".-", color=f"C{number}", label=label)
        panel.set(title=name, xlabel="step")
    if len(found) > 1:
        max(axes, key=lambda panel: len(panel.lines)).legend()
    return axes[0].figure


def _solver_in(item: Any) -> Any:
    return item.solver if hasattr(item, "history") else item


def training(learned: Any, *, ax: Any = None) -> Any:
    """The validations of what `learn` returned: their successes, or else their loss."""
    ax, history = _axis(ax), learned.history
    shares = {"success": "starts that succeed", "solved": "problems solved"}
    known = [name for name in shares if np.isfinite(history.get(name, np.nan)).all()]
    for name in known or ["validation"]:
        ax.plot(history["validated_at"], history[name], ".-", label=shares.get(name))
    ax.set(xlabel="update", ylabel="share" if known else "validation loss")
    if known:
        ax.legend()
    return ax.figure


def prtf(curve: PRTF, *, ax: Any = None) -> Any:
    """A phase retrieval transfer function, with its threshold and resolution."""
    ax = _axis(ax)
    ax.plot(curve.frequency, curve.value)
    ax.axhline(curve.threshold, color="0.5", linestyle=":")
    ax.set(xlabel="cycles per sample", ylabel="PRTF", ylim=(0, 1.05))
    ax.set_title(f"half-period resolution {curve.resolution:.2f} samples")
    return ax.figure


def structure(found: "Structure", *, ax: Any = None) -> Any:
    """A crystal's molecules with their bonds, each turned so that few atoms hide others."""
    from jaxphase.crystals._molecules import laid_out
    from jaxphase.crystals._structure import Structure

    if not isinstance(found, Structure):
        raise TypeError(f"pass what crystals.solve returned, not a {type(found).__name__}.")
    ax = _panels(1, 1, 9, 6.4)[1][0] if ax is None else ax
    atoms, places, bonds = found.molecules()
    page = laid_out(places, np.array([atom.molecule for atom in atoms]))
    span = np.ptp(page[:, :2], axis=0) + 2
    # Points for each angstrom.
    unit = min(30, *(ax.bbox.size * 72 / ax.figure.dpi / span))
    for pair in (bond for bond in bonds if atoms[bond[0]].molecule == atoms[bond[1]].molecule):
        ax.plot(*page[pair, :2].T, color="0.55", linewidth=unit / 9, zorder=1)
    named = [atom.element != "C" or len(atoms) <= _MOST_LABELS for atom in atoms]
    for i in np.argsort(page[:, 2]):
        atom, place = atoms[i], page[i, :2]
        size = unit * (0.5 if atom.element in list("BCNOF") else 0.8) * min(1, atom.occupancy + 0.3)
        ax.plot(*place, "o", color=_COLOURS.get(atom.element, "#9078b0"), markersize=size, mec="w")
        if named[i] and sum(named) <= _MOST_LABELS:
            ax.text(*(place + 0.24), atom.label, fontsize=max(5, unit / 3.6))
    title = f"{found.status.name}, {found.spacegroup}, R1 {found.r1:.3f}"
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()
    return ax.figure
