"""Random signals for `bench.composer`: where their entries lie, and what values they take.

Each function draws one signal that fits in `box`, a tuple with one size an axis.
"""

import numpy as np
from scipy import ndimage, signal

from bench.scenes import dead_leaves


def _signs(rng, count):
    return rng.choice([-1.0, 1.0], count)


VALUES = {
    "paper": lambda rng, count: rng.uniform(3, 4, count) * _signs(rng, count),
    "gaussian": lambda rng, count: rng.normal(size=count),
    "wide": lambda rng, count: 10 ** rng.uniform(-1.5, 0, count) * _signs(rng, count),
    "ones": lambda rng, count: np.ones(count),
    "signs": _signs,
    "positive": lambda rng, count: rng.uniform(0.3, 1, count),
    "one bright": lambda rng, count: np.r_[rng.uniform(3, 8), rng.normal(size=count - 1)],
}


def _scattered(rng, box, count, values):
    x = np.zeros(box, values(rng, 1).dtype)
    count = max(1, min(count, x.size))
    x.flat[rng.choice(x.size, count, replace=False)] = values(rng, count)
    return x


def _shrunk(box, cells):
    """A box of about `cells` samples within `box`."""
    return tuple(int(np.clip(round(cells ** (1 / len(box))), 1, n)) for n in box)


def spread(rng, box, count, values):
    return _scattered(rng, box, count, values)


def clustered(rng, box, count, values):
    return _scattered(rng, _shrunk(box, count * rng.uniform(1, 2.6)), count, values)


def on_a_lattice(rng, box, count, values):
    """Evenly spaced entries, of which some may be absent."""
    step = rng.integers(2, 9)
    sites = _shrunk([(n - 1) // step + 1 for n in box], count * rng.choice([1, 1.3, 2]))
    x = _scattered(rng, sites, count, values)
    spaced = np.zeros([step * (n - 1) + 1 for n in sites], x.dtype)
    spaced[(slice(None, None, step),) * len(box)] = x
    return spaced


def _with_echoes(rng, box, taps, draw):
    """`draw(room)`, convolved with one strong tap and `taps - 1` weaker ones."""
    reach = tuple(rng.integers(taps, max(n // 2, taps + 1)) for n in box)
    kernel = np.zeros(reach)
    places = np.r_[0, kernel.size - 1, 1 + rng.permutation(kernel.size - 2)][:taps]
    kernel.flat[places] = np.r_[1, rng.uniform(0.2, 0.9, taps - 1) * rng.choice([1, 1, -1])]
    source = draw(tuple(n - r + 1 for n, r in zip(box, reach, strict=True)))
    return signal.convolve(source, kernel, method="direct")


def echoed(rng, box, count, values):
    return _with_echoes(rng, box, 2, lambda room: spread(rng, room, max(2, count // 2), values))


def echoed_train(rng, box, count, values):
    return _with_echoes(rng, box, 2, lambda room: on_a_lattice(rng, room, count // 2 + 1, values))


def thrice_echoed(rng, box, count, values):
    return _with_echoes(rng, box, 3, lambda room: spread(rng, room, max(2, count // 3), values))


def symmetric(rng, box, count, values):
    half = spread(rng, box, max(1, count // 2), values)
    return half + rng.choice([1, 1, -1]) * np.flip(half).conj()


def piecewise(rng, box, count, values):
    """A few plateaus."""
    pieces = rng.integers(2, 6)
    x = np.zeros(box, values(rng, 1).dtype)
    for level in values(rng, pieces):
        sizes = _shrunk(box, rng.uniform(0.5, 2) * count / pieces + 1)
        corner = [rng.integers(n - size + 1) for n, size in zip(box, sizes, strict=True)]
        x[tuple(slice(at, at + size) for at, size in zip(corner, sizes, strict=True))] = level
    return x


def bursts(rng, box, count, values):
    x, groups = np.zeros(box, values(rng, 1).dtype), rng.integers(2, 5)
    for _ in range(groups):
        burst = clustered(rng, tuple(n // 3 for n in box), count // groups + 1, values)
        x = np.where(burst_at := anywhere_in(rng, burst, box), burst_at, x)
    return x


def pulses(rng, box, count, values):
    """Copies of one short pulse."""
    pulse = rng.uniform(0.2, 1, _shrunk(box, rng.integers(2, 5)))
    room = tuple(n - size + 1 for n, size in zip(box, pulse.shape, strict=True))
    source = spread(rng, room, max(2, count // pulse.size), values)
    return signal.convolve(source, pulse, method="direct")


def jittered(rng, box, count, values):
    """A lattice, of which a few entries have slipped."""
    x = on_a_lattice(rng, tuple(n - 1 for n in box), count, values)
    x = np.pad(x, [(0, 1)] * x.ndim)
    slipped = x * (rng.random(x.shape) < 0.2)
    return x - slipped + np.roll(slipped, 1, -1)


def nearly_symmetric(rng, box, count, values):
    x = symmetric(rng, box, count, values)
    return x * (1 + rng.uniform(0.05, 0.5) * rng.normal(size=box))


def ringing(rng, box, count, values):
    """Spikes that each fade away over a few samples."""
    tail = rng.uniform(0.3, 0.7) ** np.arange(rng.integers(3, 6))
    room = (*box[:-1], box[-1] - len(tail) + 1)
    source = spread(rng, room, max(2, count // len(tail)), values)
    return signal.convolve(source, tail.reshape((1,) * (len(box) - 1) + (-1,)), method="direct")


def chirped(rng, box, count, values):
    """Entries whose spacing grows steadily."""
    x = np.zeros(box, values(rng, 1).dtype)
    reach = rng.uniform(0.3, 1) * (x.size - 1)
    places = np.rint(reach * np.linspace(0, 1, count) ** rng.uniform(1.2, 2.5)).astype(int)
    x.flat[places] = values(rng, count)
    return x


def two_lattices(rng, box, count, values):
    room = tuple(3 * n // 4 for n in box)
    first, second = (on_a_lattice(rng, room, count // 2 + 1, values) for _ in range(2))
    return anywhere_in(rng, first, box) + anywhere_in(rng, second, box)


def doublets(rng, box, count, values):
    """Pairs that are all equally far apart, with values that are unrelated."""
    gap = rng.integers(1, max(2, box[-1] // 6))
    source = spread(rng, (*box[:-1], box[-1] - gap), max(2, count // 2), values)
    partner = np.zeros_like(source)
    partner[source != 0] = values(rng, np.count_nonzero(source))
    unpadded = [(0, 0)] * (len(box) - 1)
    return np.pad(source, [*unpadded, (0, gap)]) + np.pad(partner, [*unpadded, (gap, 0)])


def reverberating(rng, box, count, values):
    """A few spikes, each with a train of fading echoes."""
    bounces = rng.integers(3, 6)
    delay = rng.integers(1, max(2, box[-1] // 2 // bounces + 1))
    tail = np.zeros(delay * (bounces - 1) + 1)
    tail[::delay] = (rng.choice([1, -1]) * rng.uniform(0.4, 0.85)) ** np.arange(bounces)
    source = spread(rng, (*box[:-1], box[-1] - len(tail) + 1), max(2, count // bounces), values)
    return signal.convolve(source, tail.reshape((1,) * (len(box) - 1) + (-1,)), method="direct")


def with_an_outlier(rng, box, count, values):
    """A tight cluster, and one entry anywhere."""
    cluster = anywhere_in(rng, clustered(rng, box, count - 1, values), box)
    return np.where(cluster, cluster, spread(rng, box, 1, values))


def bumps(rng, box, count, values):
    """A smooth signal, which is not sparse at all."""
    margin = min(3, min(box) // 4)
    inner = np.pad(spread(rng, tuple(n // 2 for n in box), count // 3 + 1, values), margin)
    return ndimage.gaussian_filter(inner, rng.uniform(0.6, 2), mode="constant")


def field(rng, shape, length):
    """Smooth noise of deviation 1."""
    values = ndimage.gaussian_filter(rng.normal(size=shape), length, mode="wrap")
    return (values - values.mean()) / values.std()


def photograph(rng, box):
    row, column = rng.integers(0, 64 - max(box) + 1, 2)
    return dead_leaves(rng, 64)[row : row + box[0], column : column + box[1]] / 255


def speckle(rng, box):
    return rng.random(box)


def strokes(rng, box):
    """A few pen strokes on a black ground, as in a handwritten digit."""
    x, size = np.zeros(box), np.array(box)[:, None]
    for _ in range(rng.integers(1, 4)):
        t = np.linspace(0, 1, 60)
        start, bend, end = rng.uniform(0.12, 0.88, (3, 2, 1))
        path = (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end
        x[tuple((path * size).astype(int))] = 1
    x = ndimage.gaussian_filter(x, rng.uniform(0.6, 1.2), mode="constant")
    return np.clip(x / x.max() - 0.1, 0, 0.7)


def discs(rng, box):
    rows, columns = np.indices(box)
    centres = rng.uniform(0.2, 0.8, (rng.integers(2, 7), 2)) * box
    radii = rng.uniform(0.08, 0.2, len(centres)) * box[0]
    return sum(
        rng.uniform(0.4, 1) * (np.hypot(rows - row, columns - column) < radius)
        for (row, column), radius in zip(centres, radii, strict=True)
    )


def separable(rng, box):
    return np.outer(rng.uniform(0.1, 1, box[0]), rng.uniform(0.1, 1, box[1]))


def echoed_picture(rng, box):
    return _with_echoes(rng, box, 2, lambda room: speckle(rng, room) ** 2)


def symmetric_picture(rng, box):
    x = rng.choice([photograph, strokes, discs])(rng, box)
    return x + rng.uniform(0.6, 1) ** rng.integers(2) * np.flip(x)


def islands(rng, box):
    """Two patches with nothing between them."""
    x = speckle(rng, box)
    x[:, box[1] // 3 : -(box[1] // 3)] = 0
    return x


def clouds(rng, box):
    rows, columns = np.indices(box) / np.reshape(box, (2, 1, 1)) - 0.5
    window = np.maximum(1 - 4 * (rows**2 + columns**2), 0)
    return window * np.exp(0.5 * field(rng, box, rng.uniform(1, 3)))


def tiles(rng, box):
    """One motif, repeated at several strengths."""
    return np.kron(rng.uniform(0.2, 1, (3, 3)), speckle(rng, (box[0] // 3, box[1] // 3)) ** 2)


def anywhere_in(rng, x, box):
    """`x`, at a random place in `box`."""
    room = [n - size for n, size in zip(box, x.shape, strict=True)]
    before = [rng.integers(left + 1) for left in room]
    return np.pad(x, [(first, left - first) for first, left in zip(before, room, strict=True)])
