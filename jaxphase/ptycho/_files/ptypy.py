"""ptypy's .ptyd files."""

from typing import Any

import numpy as np

from jaxphase.files._datasets import text_of
from jaxphase.files._request import Request
from jaxphase.ptycho._files.stacks import Fields, numbers, stack_in, stated


def from_ptypy(file: Any, request: Request) -> Fields:
    chunks, meta = (
        [file["chunks"][name] for name in sorted(file["chunks"], key=int)],
        file.get("meta"),
    )
    fields = stack_in([chunk["data"] for chunk in chunks], request)
    places = [numbers(chunk, "positions") for chunk in chunks]
    if all(part is not None for part in places):
        fields["positions"] = np.concatenate(places)
    elif (planned := numbers(file, "info/positions_scan")) is not None:
        fields["positions"] = planned[
            np.concatenate([chunk["indices"][()] for chunk in chunks]).astype(int)
        ]
    shared = (numbers(file, f"{group}/weight2d") for group in ("meta", "info", "common"))
    weights = next((found for found in shared if found is not None), 1)
    fields["missing"] = _missing(chunks, np.broadcast_to(weights, chunks[0]["data"].shape[1:]))
    energy = numbers(meta, "energy")
    return fields | stated(
        energy=None if energy is None else 1000 * energy,
        distance=numbers(meta, "distance"),
        pixel=numbers(meta, "psize"),
        near_field=meta is not None and text_of(meta.get("propagation", "")) == "nearfield",
    )


def _missing(chunks: list[Any], shared: np.ndarray) -> np.ndarray | None:
    """One mask if all frames have the same. Weights are large, and read a frame at a time."""
    masks: list[np.ndarray] = []
    for chunk in chunks:
        weights = chunk.get("weights")
        own = np.broadcast_to(
            weights[()] if getattr(weights, "ndim", 0) == 2 else shared, chunk["data"].shape
        )
        for frame in weights if getattr(weights, "ndim", 0) == 3 and weights.size else own:
            mask = frame <= 0
            masks.append(masks[-1] if masks and np.array_equal(mask, masks[-1]) else mask)
    if any(mask is not masks[0] for mask in masks):
        return np.array(masks)
    return masks[0] if masks[0].any() else None
