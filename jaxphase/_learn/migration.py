"""Bring a checkpoint that an earlier release wrote up to today's fields."""

from typing import Any

import numpy as np

from jaxphase._learn.parameters import statistics, weights


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """The checkpoint's fields, with what it lacks filled in so that it goes on as it began."""
    unknown = [np.nan] * len(saved["validation"])
    lacking: dict[str, Any] = {"anchor": saved["offsets"], "pace": 1.0, "help": 0.0}
    lacking |= {"success": unknown, "solved": unknown, "validation_runs": None}
    # Runs that do not say otherwise may have trained a network's statistics.
    lacking["optional"] = sorted(statistics(saved["start"]))
    fields = lacking | saved
    fields["help"] = np.atleast_1d(fields["help"]).tolist()
    if fields.get("fingerprints") is None:  # Format 1, which trained no weights.
        fields |= {"fingerprints": {}, "validation_runs": saved["settings"]["restarts"]}
        if untrained := list(weights(saved["start"])):
            fields["optional"] = untrained
            fields["settings"] = saved["settings"] | {"solver": type(saved["start"]).__name__}
    return fields
