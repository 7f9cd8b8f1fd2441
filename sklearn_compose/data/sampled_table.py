"""A table with what every fit on it reuses: leverages, column sizes and a pilot sample."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_compose._costs import (
    SAMPLE_SHARE,
    STRUCTURED_WIDTH,
    hessian_sample_size,
    structure_pays,
)
from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.centres import column_sizes, dummy_columns, target_size
from sklearn_compose.data.leverage import LeverageEstimator
from sklearn_compose.data.sampling import Sampler
from sklearn_compose.data.table import RowVector, Table


@dataclass(frozen=True, eq=False)
class Rows:
    """A table, its source of randomness, and statistics that are computed once."""

    table: Table
    rng: np.random.Generator
    #: Rows in a sample that stands in for the table.
    pilot_size: int
    #: Scores in a row, each with its own coefficients.
    n_scores: int = 1

    def leverages(self, thorough: bool = False) -> RowVector:
        """Return each row's leverage, up to a common factor.

        Unless ``thorough``, the weights stand in for them if a sample shows them to be even,
        which saves a pass.
        """
        if self.is_structured and self.table.width > STRUCTURED_WIDTH:  # they need a Gram matrix
            return self.table.vector(lambda block: block.weights)
        return self._measured_leverages if thorough else self._likely_leverages

    @cached_property
    def _estimator(self) -> LeverageEstimator:
        return LeverageEstimator(
            self.table, hessian_sample_size(self.table.n_rows, self.table.width) // 2, self.rng
        )

    @cached_property
    def _likely_leverages(self) -> RowVector:
        return self._estimator.weights if self._estimator.look_even else self._measured_leverages

    @cached_property
    def _measured_leverages(self) -> RowVector:
        return self._estimator.measure()

    @cached_property
    def _column_sizes(self) -> Array:
        return column_sizes(self.table)

    @cached_property
    def target_size(self) -> float:
        return target_size(self.table)

    @cached_property
    def dummy_columns(self) -> Indices:
        return dummy_columns(self.table)

    @property
    def n_unknowns(self) -> int:
        return self.n_scores * self.table.width

    @property
    def is_structured(self) -> bool:
        """Whether a structured approximation stands in for a Hessian that is dear to form."""
        table = self.table
        return table.large and structure_pays(
            table.n_rows, table.width, table.row_entries, self.n_scores
        )

    def unflatten(self, x: Array) -> Array:
        """Return the unknowns as a stack if a row has several scores."""
        return x if self.n_scores == 1 else x.reshape(self.n_scores, -1)

    def score_size(self, x: Array) -> np.float64:
        """Return ``abs(x) @ rms(columns)``, to which a score's rounding error is proportional."""
        return (np.abs(self.unflatten(x)) @ self._column_sizes).max()

    @property
    def pilot_is_sample(self) -> bool:
        """Whether a pilot sample is cheaper to fit than the table itself."""
        table = self.table
        affordable = self.pilot_size <= min(table.n_rows / SAMPLE_SHARE, table.max_sample)
        return affordable and not self.is_structured and math.isfinite(table.sampling_cost)

    @property
    def pilot(self) -> Self:
        """A sample on which a fit is a cheap start, or all rows if they are few."""
        return self._sample if self.pilot_is_sample else self

    @cached_property
    def _sample(self) -> Self:
        sampler = Sampler(self.table, lambda _, leverage: leverage, self.leverages())
        (batch,) = sampler.draw(self.pilot_size, 1, self.leverages(), self.rng)
        # Too small to be worth compiling a kernel for the pilot's own formula.
        blocks = [block.compact() for block in batch.table.blocks]
        return replace(self, table=replace(batch.table.with_plain_sweeps(), blocks=blocks))
