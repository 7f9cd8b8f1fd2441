"""Scores that are too large to keep for every snapshot that is alive."""

from collections.abc import Sequence
from typing import Any

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.sweep import stack_scores


class ReleasableScores(Sequence[Array]):
    """A row vector of the scores at ``x``. Once released, a piece is computed when it is read."""

    def __init__(self, blocks: Sequence[Block], x: Array, pieces: Sequence[Array]) -> None:
        self._blocks, self._x = blocks, x.copy()
        self._pieces: Sequence[Array] | None = pieces

    def release(self) -> None:
        self._pieces = None

    def __len__(self) -> int:
        return len(self._blocks)

    def __getitem__(self, index: Any) -> Any:
        if self._pieces is not None:
            return self._pieces[index]
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return stack_scores(self._blocks[index], self._x)
