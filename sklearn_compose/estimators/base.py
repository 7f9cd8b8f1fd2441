"""What every estimator that runs the engine has in common."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from sklearn_compose._arguments import check_choice, check_count, check_flag, check_number
from sklearn_compose._typing import Array, Mask, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.data.block import SMALL_ENTRIES
from sklearn_compose.data.chunks import Chunks
from sklearn_compose.data.columns import column_centres, target_centre
from sklearn_compose.data.distributed import RemoteTable
from sklearn_compose.data.rows import Rows
from sklearn_compose.data.table import Table
from sklearn_compose.data.threads import borrow_blas_threads
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.engine.schedule import hessian_sample_size
from sklearn_compose.estimators.callbacks import CallbackSupportMixin
from sklearn_compose.estimators.solver import Solver
from sklearn_compose.inputs.features import (
    as_matrix,
    as_table,
    check_columns,
    column_names,
    non_finite_error,
)
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.seeds import make_generator

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, or alpha.",
    Status.INFEASIBLE: "Loosen them, or set fit_intercept=True.",
    Status.STALLED: "Raise tol or alpha, or drop nearly collinear columns.",
}


class EngineEstimator(CallbackSupportMixin, BaseEstimator):
    """An estimator of linear scores, fitted by SoCK or NoCK."""

    alpha: float
    l1_ratio: float
    solver: str
    tol: float
    max_iter: int
    warm_start: bool
    random_state: Any
    verbose: int
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_arguments(self) -> None:
        check_number("alpha", self.alpha)
        check_number("l1_ratio", self.l1_ratio, high=1)
        check_choice("solver", self.solver, ("auto", "sock", "nock"))
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_flag("warm_start", self.warm_start)
        check_count("verbose", self.verbose, 0)

    @contextmanager
    def _solver(
        self,
        X: Matrix,
        targets: Array,
        weights: Array,
        cells: np.ndarray | None = None,
        *,
        intercept: bool,
        rows: Mask | None = None,
        centre_targets: bool = False,
        n_cells: int = 1,
        n_scores: int = 1,
        rng: np.random.Generator | None = None,
    ) -> Iterator[Solver]:
        """Yield a solver for these rows with the elastic net, which spares the intercept.

        The first pass over them reveals any NaN or infinity, so none is spent on a check.
        """
        rng = rng or make_generator(self.random_state)
        if sparse.issparse(X) and X.shape[0] * X.shape[1] <= SMALL_ENTRIES:
            X = X.toarray()
        strength = np.tile(
            np.append(np.full(X.shape[1], float(self.alpha)), [0.0] * intercept), n_scores
        )
        penalty = Penalty(l1=strength * self.l1_ratio, l2=strength * (1 - self.l1_ratio))
        with borrow_blas_threads() as threads, np.errstate(all="ignore"):
            table = (RemoteTable if isinstance(X, Chunks) else Table).from_arrays(
                X, targets, weights, cells, n_cells, rows=rows, intercept=intercept, threads=threads
            )
            table = table.centred(column_centres(table)) if intercept else table
            offset = target_centre(table) if centre_targets else 0.0
            pilot_size = hessian_sample_size(table.n_rows, len(strength))
            try:
                yield Solver(
                    Rows(table.shifted(offset), rng, pilot_size, n_scores),
                    penalty,
                    self.solver,
                    offset,
                )
            except FloatingPointError:
                raise non_finite_error(self, X, self._column_names()) from None

    def _read(self, X: Any, **columns: Any) -> list[Any]:
        """Record the columns of X, and return it as a matrix with the columns that go with it."""
        table = as_table(X)
        check_columns(self, table, reset=True)
        return pair_rows(table, as_matrix, **columns)

    def _features(self, X: Any) -> Matrix:
        """Return the checked columns that the fitted model uses."""
        table = as_table(X)
        check_columns(self, table, reset=False)
        return as_matrix(table)

    def _column_names(self) -> list[str]:
        """Return the names or positions of the columns that the model uses."""
        return column_names(self)

    def _warm_point(
        self, solver: Solver, sign: int = 1, columns: Any = slice(None)
    ) -> Array | None:
        """Return the last fit as a start, if ``warm_start`` is on and its shape still fits."""
        coefs = np.atleast_2d(getattr(self, "coef_", []))
        if not self.warm_start or coefs.shape != (solver.rows.n_scores, self.n_features_in_):
            return None
        points = map(solver.point, coefs[:, columns], np.ravel(self.intercept_))
        return sign * np.concatenate(list(points))

    def _report(self, result: Result, log: Log) -> None:
        """Set the attributes that describe the run, and warn if it stopped short."""
        self.n_iter_ = len(log.epochs)
        self.objective_ = float(result.objective)
        self.converged_ = result.converged
        self.solver_ = result.method
        self.lipschitz_ = float(result.lipschitz)
        self.strong_convexity_ = float(result.strong_convexity)
        self.solver_params_ = dataclasses.asdict(result.schedule)
        self.solver_params_["batch_sizes"] = np.array(result.schedule.batch_sizes)
        self.history_ = log.history()
        if result.status in _ADVICE:
            warn(
                f"{type(self).__name__} did not converge in {self.n_iter_} epochs: "
                f"{result.status.value}. The optimality residual is {result.optimality:.1e} "
                f"and tol is {self.tol:.1e}; the best point is kept. {_ADVICE[result.status]}",
                ConvergenceWarning,
                cause=result.status.name,
            )

    def _linear_scores(self, X: Any, coef: Array, used: Mask | None = None) -> Array:
        """Return ``X @ coef.T``, with each row's result independent of its position.

        Only the ``used`` columns, by default all, need be finite.
        """
        X, columns = self._features(X), np.arange(coef.shape[-1])
        if used is not None and not used.all():
            X, coef, columns = X[:, np.flatnonzero(used)], coef[..., used], columns[used]
        with np.errstate(invalid="ignore", over="ignore"):
            scores = row_products(X, coef)
        if not np.isfinite(scores).all():
            names = self._column_names()
            raise non_finite_error(self, X, [names[column] for column in columns])
        return scores


def row_products(X: Matrix, coef: Array) -> Array:
    """Return ``X @ coef.T``. BLAS would round a row by where it stands in X."""
    if sparse.issparse(X):
        return X @ coef.T
    height = max(2**16 // (X.shape[1] or 1), 1)
    tiles = (np.ascontiguousarray(X[i : i + height], float) for i in range(0, len(X), height))
    return np.concatenate([np.einsum("ij,...j->i...", tile, coef) for tile in tiles])
