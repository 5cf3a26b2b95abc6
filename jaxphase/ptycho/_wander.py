"""What moves a whole pattern and is no object: a descan, and an LED array that is off the axis."""

import itertools

import numpy as np
import scipy.special

# A trend in the centres of mass is a descan if its terms have this many times the power of the
# cubic's others, which an object would have too: if it is small, and if it is large, in rms pixels.
_BEYOND_AN_OBJECT, _LEAST_DESCAN, _LARGE_DESCAN = {False: 20.0, True: 8.0}, 0.02, 0.15
# An image with this share of the brightest ones' light is a bright field.
_BRIGHT = 0.35
# The width of the bright disc's edge, as a share of its radius.
_SOFTNESS = 0.06


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Those of each point's two coordinates, by rising degree."""
    powers = [(i, total - i) for total in range(degree + 1) for i in range(total + 1)]
    return np.stack([points[:, 0] ** a * points[:, 1] ** b for a, b in powers], 1)


def _standard(values: np.ndarray) -> np.ndarray:
    offsets = values - values.mean(0)
    return offsets / (np.sqrt(np.mean(offsets**2)) or 1)


def trends(positions: np.ndarray) -> np.ndarray:
    """Time, its square, and what those leave of each axis. Each has a size of about 1, or of 0."""
    times, found = np.arange(len(positions)), [np.ones(len(positions))]
    for column in _standard(times), _standard(times) ** 2, *_standard(positions).T:
        for other in found:
            column = column - other * np.mean(column * other) / (np.mean(other**2) or 1)
        found.append(column / np.sqrt(np.mean(column**2) + 1e-4))
    return np.stack(found[1:], 1).astype(np.float32)


def descan_of(
    positions: np.ndarray, centres: np.ndarray, rows: np.ndarray, is_sure: bool
) -> np.ndarray | None:
    """The trend in these frames' centres of mass; None if an object could have made it."""
    smooth, moves = monomials(_standard(positions), 3), centres[rows] - centres[rows].mean(0)
    timed = np.column_stack([smooth[:, :1], trends(positions)])

    def fit(terms: np.ndarray) -> tuple[np.ndarray, int]:
        weights, _, rank, _ = np.linalg.lstsq(terms[rows], moves, rcond=1e-2)
        return terms @ weights, int(rank)

    whole, many = fit(np.column_stack([timed, smooth[:, 3:]]))
    for descan, few in map(fit, (smooth[:, :3], timed)):
        own, further = np.mean(descan[rows] ** 2), np.mean((whole - descan)[rows] ** 2)
        bar = _BEYOND_AN_OBJECT[own > _LARGE_DESCAN**2]
        if own * (many - few) > bar * further * (few - 1) and own > _LEAST_DESCAN**2:
            return descan
    return fit(smooth[:, :3])[0] if is_sure else None


def led_axis(directions: np.ndarray, levels: np.ndarray, radius: float) -> np.ndarray:
    """The centre of the disc of bright fields, in pixels; 0 if the stated axis suits as well."""
    shares = np.minimum(levels / (np.median(np.sort(levels)[-5:]) or 1), 1)
    if (is_bright := shares > _BRIGHT).all() or is_bright.sum() < 3:
        return np.zeros(2)
    middle = directions[is_bright].mean(0)
    is_near = np.hypot(*(directions - middle).T) < 2.5 * radius
    steps = np.linspace(-0.4, 0.4, 25) * radius
    centres = np.array([(0, 0), *(middle + step for step in itertools.product(steps, steps))])
    distances = np.linalg.norm(directions[is_near] - centres[:, None], axis=2) / radius
    # The array's scale is not yet known, so neither is the disc's radius.
    discs = (
        scipy.special.expit((size - distances) / _SOFTNESS) for size in np.geomspace(0.7, 1.4, 15)
    )
    costs = np.min([np.sum((disc - shares[is_near]) ** 2, 1) for disc in discs], 0)
    if costs[0] < 1.5 * costs.min() + _BRIGHT:
        return np.zeros(2)
    return np.average(centres, 0, np.exp((costs.min() - costs) / (costs.min() / 4 + 0.01)))
