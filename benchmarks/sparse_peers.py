"""Other solvers of logistic regression on a sparse table, each timed at our accuracy.

A peer is told the optimum: its tolerance is tightened until it comes within `GAP` of it, and only
that last fit is timed. scikit-learn's liblinear penalises the intercept, so the intercept's column
is scaled up until that costs less than the gap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from joblib import cpu_count
from scipy import special
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import timed_within, versus

GAP = 1e-7
#: Each solver's loosest tolerance. The likeliest winner leads, to limit the others' time.
SOLVERS = {"newton-cg": 1e-5, "sag": 1e-2, "liblinear": 1e-3, "lbfgs": 1e-5}
INTERCEPT_SCALING = 30.0
#: A peer's fit is stopped at so many times ours, or at so many seconds.
PATIENCE = 5
LONGEST = 15.0
TRIES = 12
HOPELESS = 1.0  # a gap that shows a peer to diverge, if its tolerance is tight

Model = tuple[np.ndarray, np.ndarray]


@dataclass
class Contest:
    X: Any
    y: np.ndarray
    alpha: float
    optimum: float
    #: Our seconds.
    ours: float

    def __post_init__(self) -> None:
        self.y = np.unique(self.y, return_inverse=True)[1]
        self.C = 1 / (self.alpha * len(self.y))
        self.limit = min(PATIENCE * self.ours, LONGEST)

    def results(self) -> list[str]:
        """Return scikit-learn's fastest solver, and our speed against it and the two others."""
        limit = self.limit
        is_binary = self.y.max() == 1  # liblinear has no multinomial loss
        best, least = "none", math.inf
        for solver, tol in SOLVERS.items():
            if is_binary or solver != "liblinear":
                seconds = self._seconds(partial(self._sklearn, solver), tol, min(least, limit))
                best, least = (solver, seconds) if seconds < least else (best, least)
        found = [best, self._versus(least), "", ""]
        if is_binary and find_spec("liblinear"):
            found[2] = self._versus(self._seconds(self._multicore, 1e-3, limit))
        if find_spec("cyanure"):
            found[3] = self._versus(self._seconds(self._cyanure, 1e-3, limit))
        return found

    def _versus(self, seconds: float) -> str:
        return versus(self.ours, min(seconds, self.limit), seconds < math.inf)

    def _seconds(self, fit: Callable[[float], Model], tol: float, limit: float) -> float:
        """Return the time of the first fit that reaches the gap.

        It is infinite beyond the limit, and NaN if the peer fails or stays short of the gap.
        """
        for _ in range(TRIES):
            seconds, model = timed_within(limit + 0.1, partial(fit, tol))
            if seconds >= limit:
                return math.inf
            gap = math.nan if model is None else self._objective(*model) / self.optimum - 1
            if gap <= GAP:
                return seconds
            if not (gap < HOPELESS or tol > GAP):
                break
            # The gap falls about as the square of the tolerance, so this stops short of it.
            tol *= min(0.4, (GAP / gap) ** (1 / 3))
        return math.nan

    def _objective(self, coef: np.ndarray, intercept: np.ndarray) -> float:
        scores = self.X @ coef.T + intercept
        if len(coef) == 1:
            scores = np.column_stack([np.zeros(len(scores)), scores])
        losses = special.logsumexp(scores, axis=1) - scores[np.arange(len(scores)), self.y]
        return losses.mean() + self.alpha / 2 * np.sum(coef**2)

    def _sklearn(self, solver: str, tol: float) -> Model:
        peer = LogisticRegression(C=self.C, solver=solver, tol=tol, max_iter=10_000, random_state=0)
        peer.set_params(intercept_scaling=INTERCEPT_SCALING).fit(self.X, self.y)
        return peer.coef_, peer.intercept_

    def _multicore(self, tol: float) -> Model:
        from liblinear.liblinearutil import train

        options = f"-s 0 -c {self.C} -e {tol} -B 1 -R -m {cpu_count()} -q"
        model = train(self.y, self.X, options)
        weights = np.ctypeslib.as_array(model.w, (self.X.shape[1] + 1,))
        weights = weights * (1 if model.label[0] == 1 else -1)
        return weights[None, :-1], weights[-1:]

    def _cyanure(self, tol: float) -> Model:
        from cyanure.estimators import Classifier

        loss = "logistic" if self.y.max() == 1 else "multiclass-logistic"
        peer = Classifier(loss, lambda_1=self.alpha, tol=tol, max_iter=5000, verbose=False)
        peer.set_params(duality_gap_interval=2, n_threads=cpu_count()).fit(self.X, self.y)
        return np.reshape(peer.coef_, (self.X.shape[1], -1)).T, np.ravel(peer.intercept_)
