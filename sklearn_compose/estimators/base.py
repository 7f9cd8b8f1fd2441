"""What every estimator that runs the engine has in common."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from sklearn_compose._arguments import check_choice, check_count, check_flag, check_number
from sklearn_compose._typing import Array, Matrix
from sklearn_compose.data.block import SMALL_ENTRIES
from sklearn_compose.data.columns import column_centres
from sklearn_compose.data.rows import Rows
from sklearn_compose.data.table import Table
from sklearn_compose.data.threads import borrow_blas_threads
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.engine.schedule import hessian_sample_size
from sklearn_compose.estimators.callbacks import CallbackSupportMixin
from sklearn_compose.estimators.inputs import check_features, make_generator, non_finite_error
from sklearn_compose.estimators.solver import Solver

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
            table = _table_class(X).from_arrays(
                X, targets, weights, cells, n_cells, intercept=intercept, threads=threads
            )
            table = table.centred(column_centres(table)) if intercept else table
            rows = Rows(table, rng, hessian_sample_size(table.n_rows, len(strength)), n_scores)
            try:
                yield Solver(rows, penalty, self.solver)
            except FloatingPointError:
                raise non_finite_error(self, X, self._column_names()) from None

    def _features(self, X: Any, *, reset: bool) -> Matrix:
        """Return the checked columns that the model uses."""
        return check_features(self, X, reset=reset)

    def _column_names(self) -> np.ndarray:
        """Return the names or positions of the columns that the model uses."""
        return getattr(self, "feature_names_in_", np.arange(self.n_features_in_))

    def _warm_point(
        self, solver: Solver, sign: int = 1, offset: float = 0.0, columns: Any = slice(None)
    ) -> Array | None:
        """Return the last fit as a start, if ``warm_start`` is on and its shape still fits."""
        coefs = np.atleast_2d(getattr(self, "coef_", []))
        if not self.warm_start or coefs.shape != (solver.rows.n_scores, self.n_features_in_):
            return None
        intercepts = np.ravel(self.intercept_) - offset
        return sign * np.concatenate(list(map(solver.point, coefs[:, columns], intercepts)))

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
            warnings.warn(
                f"{type(self).__name__} did not converge in {self.n_iter_} epochs: "
                f"{result.status.value}. The optimality residual is {result.optimality:.1e} "
                f"and tol is {self.tol:.1e}; the best point is kept. {_ADVICE[result.status]}",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _linear_scores(self, X: Any, coef: Array) -> Array:
        """Return ``X @ coef.T``, with each row's result independent of its position."""
        X = self._features(X, reset=False)
        with np.errstate(invalid="ignore", over="ignore"):
            scores = row_products(X, coef)
        if not np.isfinite(scores).all():
            raise non_finite_error(self, X, self._column_names())
        return scores


def _table_class(X: Matrix) -> type[Table]:
    if isinstance(X, np.ndarray) or sparse.issparse(X):
        return Table
    from sklearn_compose.data.distributed import RemoteTable

    return RemoteTable


def row_products(X: Matrix, coef: Array) -> Array:
    """Return ``X @ coef.T``. BLAS would round a row by where it stands in X."""
    if sparse.issparse(X):
        return X @ coef.T
    height = max(2**16 // X.shape[1], 1)
    tiles = (np.ascontiguousarray(X[i : i + height], float) for i in range(0, len(X), height))
    return np.concatenate([np.einsum("ij,...j->i...", tile, coef) for tile in tiles])
