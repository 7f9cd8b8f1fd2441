"""Tables whose blocks are the chunks of a Dask collection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from sklearn_compose._typing import Array
from sklearn_compose.data.block import Block
from sklearn_compose.data.chunks import (
    compute,
    configured_bytes,
    persist,
    submit,
)
from sklearn_compose.data.table import RowVector, Table

_FAN_IN = 8  # partial sums that one task adds up
_ENTRY_BYTES = 12  # a sparse entry with its index
_ROW_BYTES = 64  # a row's target, weight, score and the like


@dataclass(frozen=True, eq=False)
class RemoteTable(Table):
    """A table of delayed blocks, whose row vectors stay beside them.

    Everything on the workers can be computed again from its graph, so a fit survives
    the loss of a worker. Only sampled rows come to the driver, as ordinary tables.
    """

    edges: Sequence[int] = ()
    local: ClassVar[bool] = False

    @property
    def max_sample(self) -> int:
        cap = configured_bytes("sklearn_compose.sample-memory", "256MiB")
        # Each row is held twice while the chunks' samples are joined.
        return int(cap / (2 * (_ENTRY_BYTES * self.row_entries + _ROW_BYTES)))

    def of(self, block: Block) -> Table:
        return Table(**{field.name: getattr(self, field.name) for field in fields(Table)}).of(block)

    def map(self, task: Callable[..., Any], *vectors: RowVector) -> list[Any]:
        return compute(submit(task, self.blocks, *vectors))

    def vector(self, task: Callable[..., Any], *vectors: RowVector) -> RowVector:
        return persist(submit(task, self.blocks, *vectors), here=False)

    def derive(
        self, task: Callable[..., tuple[Any, Any]], *vectors: RowVector
    ) -> tuple[RowVector, list[Any]]:
        pairs = persist(submit(task, self.blocks, *vectors))
        return [pair[0] for pair in pairs], compute([pair[1] for pair in pairs])

    def total(self, task: Callable[..., Any], *vectors: RowVector) -> Any:
        parts = submit(task, self.blocks, *vectors)
        while len(parts) > 1:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            parts = submit(lambda group: sum(group[1:], group[0]), groups)
        return parts[0].compute()

    def gram(self, weights: RowVector) -> Array:
        return self.total(Block.gram, weights)

    def select(
        self, task: Callable[..., tuple[Block, Array]], *vectors: RowVector
    ) -> tuple[Block, Array]:
        def copy_out(*arguments: Any) -> tuple[Block, Array]:
            block, values = task(*arguments)
            stored = block.stored()
            stored = stored if sparse.issparse(stored) else np.ascontiguousarray(stored)
            return replace(block, matrix=stored, rows=np.arange(len(block))), values

        return Table.select(self, copy_out, *vectors)

    @property
    def _edges(self) -> Sequence[int]:
        return self.edges
