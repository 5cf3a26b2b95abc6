"""Reductions over the entries that belong to each row, in linear time. For NumPy or JAX."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Segments(NamedTuple):
    """Entry `i` of the values belongs to row `rows[i]`, one of `size`."""

    xp: ModuleType
    rows: Any
    size: int

    def sum(self, values: Any) -> Any:
        """Flags are counted."""
        values = values if values.dtype.kind == "f" else values.astype(np.int32)
        totals = self.xp.zeros((self.size, *values.shape[1:]), values.dtype)
        if self.xp is not np:
            return totals.at[self.rows].add(values)
        np.add.at(totals, self.rows, values)
        return totals

    def min(self, values: Any, empty: float = np.inf) -> Any:
        """It is `empty` for a row that has no entries."""
        least = self.xp.full(self.size, empty, values.dtype)
        if self.xp is not np:
            return least.at[self.rows].min(values)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self.rows, values)
        return least

    def argmin(self, values: Any) -> Any:
        """The first entry that has its row's least value; any entry for a row that has none."""
        last, is_least = len(values) - 1, values == self.min(values)[self.rows]
        return self.min(
            self.xp.where(is_least, self.xp.arange(last + 1, dtype=np.int32), last), last
        )
