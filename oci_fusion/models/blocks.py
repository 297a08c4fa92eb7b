"""Stacked rows and columns, found by name."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from oci_fusion.solver.linalg import Array


class Blocks:
    """The positions of named blocks, laid one after another in the order first seen."""

    def __init__(self, blocks: Iterable[tuple[Hashable, int]]) -> None:
        self.size = 0
        self.spans: dict[Hashable, range] = {}
        self._slices: dict[Hashable, slice] = {}
        self._indices: dict[Sequence[Hashable], Array] = {}
        for name, size in blocks:
            span = self.spans.get(name)
            if span is None:
                self.spans[name] = range(self.size, self.size + size)
                self._slices[name] = slice(self.size, self.size + size)
                self.size += size
            elif len(span) != size:
                raise ValueError(f"the reports disagree on the size of {name}")

    def __getitem__(self, name: Hashable) -> slice:
        return self._slices[name]

    def __contains__(self, name: Hashable) -> bool:
        return name in self.spans

    def indices(self, names: tuple[Hashable, ...]) -> Array:
        if names not in self._indices:
            spans = [index for name in names for index in self.spans[name]]
            self._indices[names] = np.array(spans, dtype=int)
        return self._indices[names]

    def stack(self, pieces: Sequence[tuple[tuple[Hashable, ...], Array]]) -> Array:
        """Returns one matrix from (names, rows) pieces whose columns are the blocks of those
        names."""
        stacked = np.zeros((sum(len(rows) for _, rows in pieces), self.size))
        top = 0
        for names, rows in pieces:
            stacked[top : top + len(rows), self.indices(names)] = rows
            top += len(rows)
        return stacked


def runs(starts: Array, length: int) -> Array:
    """Returns the indices of equally long blocks, one row for each start."""
    return starts[..., None] + np.arange(length)
