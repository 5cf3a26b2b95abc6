"""Lay molecules out on a page."""

import numpy as np

# Between molecules, in angstroms; and a page's width over its height.
_GAP, _ASPECT = 2.2, 1.5
_TRIED_VIEWS, _MOST_JUDGED = 60, 300


def _flattened(places: np.ndarray) -> np.ndarray:
    """Seen from the side on which the fewest atoms hide each other; the last column is depth."""
    centred = places - places.mean(0)
    centred = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    few, rng = centred[:_MOST_JUDGED], np.random.default_rng(0)

    def crowding(turn: np.ndarray) -> float:
        flat = few @ turn[:, :2]
        return float(np.exp(-3 * np.sum((flat - flat[:, None]) ** 2, 2)).sum())

    tilts = (np.linalg.qr(np.eye(3) + rng.normal(0, 0.35, (3, 3)))[0] for _ in range(_TRIED_VIEWS))
    return centred @ min([np.eye(3), *tilts], key=crowding)


def laid_out(places: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    """Each molecule in its own clearest view, in rows, the largest first."""
    members = [np.flatnonzero(molecules == number) for number in np.unique(molecules)]
    members.sort(key=len, reverse=True)
    views = [_flattened(places[own]) for own in members]
    sizes = np.array([np.ptp(view[:, :2], axis=0) + _GAP for view in views])
    width = max(sizes[:, 0].max(), np.sqrt(_ASPECT * sizes.prod(1).sum()) * 1.25)
    page, left, top, bottom = np.zeros_like(places), 0.0, 0.0, 0.0
    for own, view, (across, down) in zip(members, views, sizes, strict=True):
        if left + across > width:
            left, top = 0.0, bottom
        page[own] = view + np.array([left - view[:, 0].min(), top - view[:, 1].max(), 0])
        left, bottom = left + across, min(bottom, top - down)
    return page
