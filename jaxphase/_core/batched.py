"""Indexing for pytrees whose leaves all begin with the batch's axes."""

from collections.abc import Iterator
from typing import Any, Self

from jaxphase._core.arrays import Shape, take_from_batch


class Batched:
    """`batch[3]`, `batch[:8]`, `len(batch)` and iteration."""

    @property
    def batch(self) -> Shape:
        """The leading axes: `()` for a single problem."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        return take_from_batch(self, self.batch, index)

    def __len__(self) -> int:
        if not self.batch:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no length.")
        return self.batch[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True
