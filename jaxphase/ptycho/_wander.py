"""What moves a whole pattern and is no object: a descan, and an LED array that is off the axis."""

import itertools

import numpy as np

# A plane in the centres of mass is a descan if its terms have this many times the power of the
# next two degrees', which an object would have too; and if it moves the frames this many pixels.
_BEYOND_AN_OBJECT, _LEAST_DESCAN = 20.0, 0.02
# An image with this share of the brightest ones' light is a bright field.
_BRIGHT = 0.35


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
) -> np.ndarray:
    """The plane in these frames' centres of mass; zeros if an object could have made it."""
    terms, moves = monomials(_standard(positions), 3), centres[rows] - centres[rows].mean(0)
    (plane, _, few, _), (cubic, _, many, _) = (
        np.linalg.lstsq(terms[rows, :count], moves, rcond=1e-3) for count in (3, 10)
    )
    descan = terms[:, :3] @ plane
    own, further = np.mean(descan[rows] ** 2), np.mean((terms @ cubic - descan)[rows] ** 2)
    is_clear = own * (many - few) > _BEYOND_AN_OBJECT * further * (few - 1)
    return descan * (is_sure or (is_clear and own > _LEAST_DESCAN**2))


def led_axis(directions: np.ndarray, levels: np.ndarray, radius: float) -> np.ndarray:
    """The centre of the disc of bright fields, in pixels; 0 if the stated axis suits as well."""
    is_bright = levels > _BRIGHT * np.median(np.sort(levels)[-3:])
    if is_bright.all() or is_bright.sum() < 3:
        return np.zeros(2)
    middle = directions[is_bright].mean(0)
    is_near = np.hypot(*(directions - middle).T) < 3 * radius
    steps = np.linspace(-0.5, 0.5, 33) * radius
    centres = np.array([(0, 0), *(middle + step for step in itertools.product(steps, steps))])
    distances = np.linalg.norm(directions[is_near] - centres[:, None], axis=2)
    # For each centre, the fewest images that any one radius puts on the wrong side.
    outward = is_bright[is_near][np.argsort(distances, 1)]
    wrong = (np.cumsum(~outward, 1) + outward.sum(1, keepdims=True) - np.cumsum(outward, 1)).min(1)
    if wrong[0] <= wrong.min() + is_bright.sum() // 12:
        return np.zeros(2)
    return centres[wrong == wrong.min()].mean(0)
