"""What every estimator that runs the engine has in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from sklearn_compose._arguments import check_choice, check_count, check_flag, check_number
from sklearn_compose._costs import TILE_ENTRIES
from sklearn_compose._typing import Array, Indices, Matrix
from sklearn_compose._warnings import warn
from sklearn_compose.data.loading import opened
from sklearn_compose.data.table import Table
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.result import Log, Result, Status
from sklearn_compose.estimators.progress import CallbackSupportMixin, reporting
from sklearn_compose.inputs.features import (
    as_matrix,
    as_table,
    fitted_columns,
    non_finite_error,
    record_columns,
    take_columns,
)
from sklearn_compose.inputs.pairing import pair_rows
from sklearn_compose.inputs.seeds import make_generator
from sklearn_compose.training.method import method_report
from sklearn_compose.training.problem import Problem, elastic_net

_ADVICE = {
    Status.MAX_ITER: "Raise max_iter, or alpha.",
    Status.INFEASIBLE: "Loosen them, or set fit_intercept=True.",
    Status.STALLED: "Raise tol or alpha, or drop nearly collinear columns.",
}


class EngineEstimator(CallbackSupportMixin, BaseEstimator):
    """An estimator of linear scores, fitted by the engine."""

    coef_: Array
    intercept_: Any

    def __init__(
        self,
        alpha: float,
        l1_ratio: float,
        solver: str,
        tol: float,
        max_iter: int,
        warm_start: bool,
        random_state: Any,
        verbose: int,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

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
    def _posed(
        self,
        table: Table,
        objective: Any,
        rng: np.random.Generator | None = None,
        **constraints: Any,
    ) -> Iterator[Problem]:
        """Yield the problem with the elastic net. ``constraints`` are other fields of `Penalty`."""
        penalty = Penalty(**elastic_net(table, self.alpha, self.l1_ratio), **constraints)
        rng = rng or make_generator(self.random_state)
        try:
            with opened(table, rng, objective.is_regression) as ready:
                yield Problem(ready, objective, penalty, self.solver)
        except FloatingPointError:
            self._forget("coef_")  # which may be waiting for its held-out rows
            raise non_finite_error(self, table.source, self._model_columns()) from None

    @contextmanager
    def _logging(self, problem: Problem, X: Any, y: Any, weights: Any = None) -> Iterator[Log]:
        """Yield a fit's log, which shows callbacks each epoch with the user's data."""
        with reporting(self, partial(self._attributes, problem), X, y, weights) as callback:
            yield Log(self.max_iter, callback)

    def _attributes(self, problem: Problem, x: Array) -> dict[str, Any]:
        """Return the fitted attributes that predictions need, for a point of the problem's."""
        stack = x.reshape(problem.table.n_scores, -1)
        coefs, intercepts = zip(*map(problem.table.coefficients, stack), strict=True)
        coef = np.zeros((len(coefs), self.n_features_in_))
        coef[:, self._model_columns()] = coefs
        return {"coef_": coef, "intercept_": np.array(intercepts)}

    def _read(self, X: Any, **columns: Any) -> list[Any]:
        """Record the columns of X, and return it as a matrix with the columns that go with it."""
        self._forget("certified_")
        table = as_table(X)
        record_columns(self, table)
        return pair_rows(table, as_matrix, **columns)

    def _forget(self, name: str) -> None:
        """Drop a fitted attribute, so that a fit that is refused leaves no claim that is untrue."""
        self.__dict__.pop(name, None)

    def _warm_point(self, table: Table, sign: int = 1) -> Array | None:
        """Return the last fit as a start, if ``warm_start`` is on and its shape still fits."""
        coefs = np.atleast_2d(getattr(self, "coef_", []))
        if not self.warm_start or coefs.shape != (table.n_scores, self.n_features_in_):
            return None
        points = map(table.point, coefs[:, self._model_columns()], np.ravel(self.intercept_))
        return sign * np.concatenate(list(points))

    def _report(self, problem: Problem, result: Result, log: Log) -> None:
        """Set the attributes of the model and of the run, and warn if that stopped short."""
        self.__dict__.update(self._attributes(problem, result.x))
        self.n_iter_ = len(log.epochs)
        self.objective_ = float(result.objective)
        self.converged_ = result.converged
        self.solver_ = result.method
        self.method_ = method_report(log)
        self.lipschitz_ = float(result.lipschitz)
        self.strong_convexity_ = float(result.strong_convexity)
        self.solver_params_ = vars(result.schedule) | {
            "batch_sizes": np.array(result.schedule.batch_sizes)
        }
        self.history_ = log.history()
        if result.status in _ADVICE:
            warn(
                f"{type(self).__name__} did not converge in {self.n_iter_} epochs: "
                f"{result.status.value}. The optimality residual is {result.optimality:.1e} "
                f"and tol is {self.tol:.1e}; the best point is kept. {_ADVICE[result.status]}",
                ConvergenceWarning,
                cause=result.status.name,
            )

    def _linear_scores(self, X: Any, coef: Array) -> Array:
        """Return ``X @ coef.T``, with each row's result independent of its position."""
        table = fitted_columns(self, as_table(X))
        used = self._used_columns()
        if not used.size:
            return np.zeros(table.shape[0])
        if len(used) < table.shape[1]:
            table = take_columns(table, used)
            coef = coef[..., used]
        matrix = self._filled(as_matrix(table))
        with np.errstate(invalid="ignore", over="ignore"):
            scores = row_products(matrix, coef)
        if not np.isfinite(scores).all():
            raise non_finite_error(self, matrix, used)
        return scores

    def _filled(self, matrix: Matrix) -> Matrix:
        """Return the matrix with missing values filled in, if the estimator allows any."""
        return matrix

    def _model_columns(self) -> Indices:
        """Return the columns of X that the model is fitted to."""
        return np.arange(self.n_features_in_)

    def _used_columns(self) -> Indices:
        """Return the columns of X that predictions read."""
        return self._model_columns()


def row_products(X: Matrix, coef: Array) -> Array:
    """Return ``X @ coef.T`` without BLAS, whose rounding of a row depends on its position."""
    if sparse.issparse(X) and X.nnz < X.shape[1]:
        # SciPy would copy all of ``coef.T``. Each entry gets a column of its own instead, and the
        # sums are taken in the same order.
        entries = sparse.csr_array((X.data, np.arange(X.nnz), X.indptr), (X.shape[0], X.nnz))
        return entries @ coef.T[X.indices]
    if sparse.issparse(X):
        return X @ coef.T
    height = max(TILE_ENTRIES // (X.shape[1] or 1), 1)
    tiles = (np.ascontiguousarray(X[i : i + height], float) for i in range(0, len(X), height))
    return np.concatenate([np.einsum("ij,...j->i...", tile, coef) for tile in tiles])
