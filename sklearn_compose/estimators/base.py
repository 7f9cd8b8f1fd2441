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
from sklearn.utils.validation import check_is_fitted

from sklearn_compose._arguments import check_choice, check_count, check_flag, check_number
from sklearn_compose._typing import Array, Matrix
from sklearn_compose.data.block import SMALL_ENTRIES
from sklearn_compose.data.columns import column_centres
from sklearn_compose.data.rows import Rows
from sklearn_compose.data.table import Table
from sklearn_compose.data.threads import borrow_blas_threads
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Result, Status
from sklearn_compose.engine.schedule import hessian_sample_size
from sklearn_compose.estimators.callbacks import CallbackSupportMixin
from sklearn_compose.estimators.inputs import check_features, make_generator, non_finite_error

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, or alpha.",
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
    def _rows(
        self,
        X: Matrix,
        targets: Array,
        weights: Array,
        cells: np.ndarray | None = None,
        *,
        intercept: bool,
    ) -> Iterator[Rows]:
        """Yield the training rows, centred if there is an intercept.

        The first pass over them reveals any NaN or infinity, so none is spent on a check.
        """
        rng = make_generator(self.random_state)
        if sparse.issparse(X) and X.shape[0] * X.shape[1] <= SMALL_ENTRIES:
            X = X.toarray()
        with borrow_blas_threads() as threads, np.errstate(all="ignore"):
            table = Table.from_arrays(
                X, targets, weights, cells, intercept=intercept, threads=threads
            )
            table = table.centred(column_centres(table)) if intercept else table
            try:
                yield Rows(table, rng, hessian_sample_size(table.n_rows, table.width))
            except FloatingPointError:
                raise non_finite_error(self, X) from None

    def _elastic_net(self, table: Table) -> Penalty:
        """Return the penalty on the coefficients, which spares the intercept."""
        strength = np.full(table.width, float(self.alpha))
        strength[len(table.centre) :] = 0.0
        return Penalty(l1=strength * self.l1_ratio, l2=strength * (1 - self.l1_ratio))

    def _report(self, result: Result) -> None:
        """Set the attributes that describe the run, and warn if it stopped short."""
        self.n_iter_ = len(result.history["objective"])
        self.objective_ = float(result.objective)
        self.converged_ = result.converged
        self.solver_ = result.method
        self.lipschitz_ = float(result.lipschitz)
        self.strong_convexity_ = float(result.strong_convexity)
        self.solver_params_ = dataclasses.asdict(result.schedule)
        self.solver_params_["batch_sizes"] = np.array(result.schedule.batch_sizes)
        self.history_ = result.history
        if result.status in _ADVICE:
            warnings.warn(
                f"{type(self).__name__} did not converge in {self.n_iter_} epochs: "
                f"{result.status.value}. The optimality residual is {result.optimality:.1e} "
                f"and tol is {self.tol:.1e}; the best point is kept. {_ADVICE[result.status]}",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _linear_scores(self, X: Any, coef_name: str = "coef_") -> Array:
        """Return ``X @ coef.T``, with each row's result independent of its position."""
        check_is_fitted(self, coef_name)
        X, coef = check_features(self, X, reset=False), getattr(self, coef_name)
        with np.errstate(invalid="ignore", over="ignore"):
            scores = row_products(X, coef)
        if not np.isfinite(scores).all():
            raise non_finite_error(self, X)
        return scores


def row_products(X: Matrix, coef: Array) -> Array:
    """Return ``X @ coef.T``. BLAS would round a row by where it stands in X."""
    if sparse.issparse(X):
        return X @ coef.T
    height = max(2**16 // X.shape[1], 1)
    tiles = (np.ascontiguousarray(X[i : i + height], float) for i in range(0, len(X), height))
    return np.concatenate([np.einsum("ij,...j->i...", tile, coef) for tile in tiles])
