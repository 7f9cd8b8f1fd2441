"""The folds' results as a table, and the choice among the candidates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from sklearn_compose._typing import Array
from sklearn_compose.model_selection.folds import Fold
from sklearn_compose.objectives.row_losses import RowLosses

_TAIL = 0.1


def tabulate(folds: Sequence[Fold], tests: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return the columns of ``cv_results_`` that hold scores and times."""
    pool = _Pool(folds, tests)
    count = len(folds[0].losses)
    means, tails, mean_errors, tail_errors = np.transpose(list(map(pool.summary, range(count))))
    if folds[0].scores is None:
        splits = np.array([[-_tail_mean(row, f.weights) for row in f.losses] for f in folds])
        scores = -tails
    else:
        splits = np.array([fold.scores for fold in folds])
        scores = splits.mean(axis=0)
    if np.isnan(scores).all():
        raise ValueError("No candidate has a score: each is unbounded, or its score is NaN.")

    best = int(np.nanargmax(scores))
    if folds[0].scores is None:
        of_best = pool.influence(best)
        errors = np.array([pool.error(pool.influence(k) - of_best) for k in range(count)])
    else:
        differences = splits - splits[:, [best]]
        errors = differences.std(axis=0) / np.sqrt(max(len(folds) - 1, 1))

    results: dict[str, Any] = {}
    for name in ("fit_time", "score_time"):
        times = np.array([getattr(fold, name) for fold in folds]) / count
        results |= {
            f"mean_{name}": np.full(count, times.mean()),
            f"std_{name}": np.full(count, times.std()),
        }
    return (
        results
        | {f"split{k}_test_score": split for k, split in enumerate(splits)}
        | {
            "mean_test_score": scores,
            "std_test_score": splits.std(axis=0),
            "rank_test_score": stats.rankdata(np.nan_to_num(-scores, nan=np.inf), "min").astype(
                np.int32
            ),
            "se_test_difference": errors,
            "mean_test_loss": means,
            "se_test_loss": mean_errors,
            "tail_test_loss": tails,
            "se_test_tail": tail_errors,
        }
    )


def choose(results: dict[str, Any], aversions: Array, alphas: Array, rule: str) -> int:
    """Return the best candidate, or the mildest that is not clearly worse."""
    scores = np.nan_to_num(results["mean_test_score"], nan=-np.inf)
    if rule == "best":
        return int(scores.argmax())
    close = scores >= scores.max() - np.nan_to_num(results["se_test_difference"])
    return int(np.lexsort((alphas, aversions, ~close))[0])


class _Pool:
    """The out-of-fold losses of all folds together."""

    def __init__(self, folds: Sequence[Fold], tests: Sequence[np.ndarray]) -> None:
        self._folds, self._rows = folds, np.concatenate(tests)
        weights = np.concatenate([fold.weights for fold in folds])
        if not weights.any():
            raise ValueError("sample_weight is zero for every test row.")
        self._weights = weights / weights.sum()
        self._repeats = np.bincount(self._rows).max() > 1
        self._edges: dict[int, float] = {}

    def summary(self, candidate: int) -> tuple[float, float, float, float]:
        """Return the mean loss and the mean of the tail, and their standard errors."""
        losses, influence = self._losses(candidate), self.influence(candidate)
        tail = self._edges[candidate] + self._weights @ influence
        return self._weights @ losses, tail, self.error(losses), self.error(influence)

    def influence(self, candidate: int) -> Array:
        """Return each row's part in the mean of the tail, which is their mean plus its edge."""
        losses = self._losses(candidate)
        if candidate not in self._edges:
            self._edges[candidate] = RowLosses.of(losses, self._weights).tail_edge(_TAIL)
        return np.maximum(losses - self._edges[candidate], 0) / _TAIL

    def error(self, values: Array) -> float:
        """Return the standard error of a mean. A row that is tested twice is still one row."""
        terms = self._weights * (values - self._weights @ values)
        return float(np.linalg.norm(np.bincount(self._rows, terms) if self._repeats else terms))

    def _losses(self, candidate: int) -> Array:
        return np.concatenate([fold.losses[candidate] for fold in self._folds], dtype=float)


def _tail_mean(losses: Array, weights: Array) -> float:
    total = weights.sum()
    return RowLosses.of(losses.astype(float), weights / total).tail_mean(_TAIL) if total else np.nan
