"""The folds' results as a table, and the choice among the candidates.

Without a scorer, a candidate's score is minus the CVaR of its out-of-fold losses ``l``, pooled
over the folds. With ``q`` for their quantile at ``1 - tail``::

    CVaR = q + mean(max(l - q, 0)) / tail

To first order an error in ``q`` does not change this. So its standard error is that of the mean of
``max(l - q, 0) / tail``, which is the influence function, and differences are paired by row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from sklearn_compose._typing import Array, Indices
from sklearn_compose.inputs.groups import balanced_groups
from sklearn_compose.model_selection.folds import Fold
from sklearn_compose.objectives.row_losses import RowLosses

_TAIL = 0.1  # the share of the pooled losses that the default score averages


def tabulate(
    folds: Sequence[Fold], weights: Array, groups: Indices | None, *, pooled: bool
) -> dict[str, Any]:
    """Return the columns of ``cv_results_`` that hold scores and times.

    The scores are the folds' own, unless they are to be ``pooled`` from the losses.
    A fold with no test rows has NaN for its own scores, and no part in the others.
    """
    pool = _Pool(folds, weights, groups)
    count = len(folds[0].scores)
    means, tails, mean_errors, tail_errors = np.transpose(list(map(pool.summary, range(count))))
    all_splits = np.array([fold.scores for fold in folds])
    for k, fold in enumerate(folds):
        if pooled and weights[fold.test].any():
            alone = _Pool([fold], weights, groups)
            all_splits[k] = [-alone.tail(candidate)[0] for candidate in range(count)]
    splits = all_splits[[fold.test.size > 0 for fold in folds]]
    scores = -tails if pooled else splits.mean(axis=0)
    if np.isnan(scores).all():
        raise ValueError("No candidate has a score: each is unbounded, or its score is NaN.")

    best = int(np.nanargmax(scores))
    if pooled:
        _, of_best = pool.tail(best)
        errors = np.array([pool.error(pool.tail(k)[1] - of_best) for k in range(count)])
    else:
        differences = splits - splits[:, [best]]
        errors = differences.std(axis=0) / np.sqrt(max(len(splits) - 1, 1))

    results: dict[str, Any] = {}
    for name in ("fit_time", "score_time"):
        times = np.array([getattr(fold, name) for fold in folds]) / count
        results[f"mean_{name}"] = np.full(count, times.mean())
        results[f"std_{name}"] = np.full(count, times.std())
    ranks = stats.rankdata(np.nan_to_num(-scores, nan=np.inf), "min")
    return results | {
        **{f"split{k}_test_score": split for k, split in enumerate(all_splits)},
        "mean_test_score": scores,
        "std_test_score": splits.std(axis=0),
        "rank_test_score": ranks.astype(np.int32),
        "se_test_difference": errors,
        "mean_test_loss": means,
        "se_test_loss": mean_errors,
        "tail_test_loss": tails,
        "se_test_tail": tail_errors,
    }


def choose(results: dict[str, Any], aversions: Array, alphas: Array, rule: str) -> int:
    """Return the best candidate, or the least averse within one standard error of the best."""
    scores = np.nan_to_num(results["mean_test_score"], nan=-np.inf)
    if rule == "best":
        return int(scores.argmax())
    close = scores >= scores.max() - np.nan_to_num(results["se_test_difference"])
    return int(np.lexsort((alphas, aversions, ~close))[0])


class _Pool:
    """The out-of-fold losses of some folds together, whose CVaR is over rows or over groups."""

    def __init__(self, folds: Sequence[Fold], weights: Array, groups: Indices | None) -> None:
        self._folds = folds
        self._rows = np.concatenate([fold.test for fold in folds])
        weights = weights[self._rows]
        if not weights.any():
            raise ValueError("sample_weight is zero for every test row.")
        self._weights = weights / weights.sum()
        self._cells = None
        if groups is not None:
            _, self._cells, self._weights = balanced_groups(groups[self._rows], self._weights)
        self._repeats = np.bincount(self._rows).max() > 1
        self._edges: dict[int, float] = {}

    def summary(self, candidate: int) -> tuple[float, float, float, float]:
        """Return the mean loss and the mean of the tail, and their standard errors."""
        losses = self._losses(candidate)
        tail, influence = self.tail(candidate)
        return self._weights @ losses, tail, self.error(losses), self.error(influence)

    def tail(self, candidate: int) -> tuple[float, Array]:
        """Return the CVaR, and its influence function at each row.

        With groups, each row is judged by its group's mean loss. The set of groups counts as fixed.
        """
        losses = self._losses(candidate)
        judged = losses
        if self._cells is not None:
            totals = np.bincount(self._cells, self._weights * losses)
            judged = len(totals) * totals[self._cells]
        if candidate not in self._edges:
            self._edges[candidate] = RowLosses.of(judged, self._weights).tail_edge(_TAIL)
        edge = self._edges[candidate]
        excess = np.maximum(judged - edge, 0) / _TAIL
        cvar = edge + self._weights @ excess
        if self._cells is None:
            return cvar, excess
        in_tail = judged >= edge
        return cvar, (losses - judged) * in_tail / (self._weights @ in_tail or 1.0)

    def error(self, values: Array) -> float:
        """Return the standard error of a mean. A row that is tested twice is still one row."""
        terms = self._weights * (values - self._weights @ values)
        return float(np.linalg.norm(np.bincount(self._rows, terms) if self._repeats else terms))

    def _losses(self, candidate: int) -> Array:
        return np.concatenate([fold.losses[candidate] for fold in self._folds], dtype=float)
