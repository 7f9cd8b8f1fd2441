"""Training a linear classifier under a cap on its false-positive rate.

With a smooth surrogate ``l`` of the 0-1 loss, each solve is ::

    minimise    mean(l(score) over the positives) + penalty
    subject to  mean(l(-score) over the negatives) <= level

A cap on the surrogate is not a cap on the true rate, so ``level`` is found by fixed-point
iteration. After a solve, ``t`` is the threshold at which the true rate meets the cap, and the next
level is ``mean(l(t - score))`` over the negatives. The iteration ends when ``t`` is near zero.
It can converge slowly or oscillate, so a convex fit corrects each ``t`` by the secant method.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose.certificates.false_positive_cap import empirical_exceedances, order_threshold
from sklearn_compose.data.formula import Formula
from sklearn_compose.data.loading import subset
from sklearn_compose.engine.lagrangian import AugmentedLagrangian
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.constraints import (
    LOGISTIC,
    ConstrainedMoments,
    logistic_and_decision,
)
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import Solution, first_point, solve, solve_constrained

#: The level stops moving if this many moves have not brought the threshold ten times nearer zero.
#: A sigmoid fit's threshold may wander for ever.
_SLOW_MOVES = 9
#: A secant step is at most this many plain ones, since the threshold is only piecewise smooth.
_LONGEST_SECANT = 4
_STIFFNESS = 300  # the penalty parameter, for an objective and a level of 1
_CONVEX_SHARE = 0.1  # of the convex objective, that a sigmoid fit keeps
_NORMAL_IQR = 1.35  # the interquartile range of a standard normal
#: A sigmoid fit's threshold is near enough to zero within this many bandwidths, at the default
#: ``tol`` or a looser one. The true rate hardly changes over such a distance.
_SETTLED = 0.02
#: A convex fit's is near enough within this share of ``sqrt(tol)``, the error of a solve's scores.
#: The objective's error is of the first order in the threshold, and the last steps are cheap.
_SETTLED_CONVEX = 0.1
_DEFAULT_TOL = 1e-8
#: From the one that overfits least to the one that overfits most.
CANDIDATES = ("plain", "logistic", "sigmoid")
_FOLDS = 3
_MAX_CLASS_ROWS = 8000  # or 100 for each unknown, if that is more
_ENOUGH_CLASS_ROWS = 2000  # to validate on; with these, the other folds are not needed
_TOL = 1e-4  # of the folds' fits
_CLEAR_ERRORS = 2.5  # a clear gain, in standard errors
_CLEAR_GAIN = 0.003  # and in the miss rate


def intermediate_tol(tol: float) -> float:
    """Return the loosest tolerance for a solve that only sets the level or the start of another.

    Its error reaches the final fit through that level, so it must shrink with ``tol``.
    """
    return min(1e3 * tol, 1e-5)


class CappedFit(NamedTuple):
    """A solution, the surrogate's level in its constraint, and that constraint's multiplier."""

    solution: Solution
    level: float
    multiplier: float


@dataclass(frozen=True, eq=False)
class CappedTrainer:
    """Fits on a table whose cells are 0 for negatives and 1 for positives."""

    #: Logistic regression, with the loss divided by the weight of the positives.
    problem: Problem
    negative: Mask
    max_fpr: float
    #: The weight of the negatives and of the positives in the table.
    shares: Array

    def plain(self, warm: Array | None, tol: float, log: Log) -> CappedFit:
        """Fit logistic regression, which is the convex problem at the level that it attains."""
        negatives, positives = self.shares
        solution = solve(self.problem, first_point(self.problem, warm), tol, log)
        level = solution.snapshot.sums.moments[0, 0] / negatives
        return CappedFit(solution, level, negatives / positives)

    def objective(self, fit: CappedFit) -> float:
        """Return the surrogate miss rate plus the penalty."""
        positives = fit.solution.snapshot.sums.moments[1] / self.shares[1]
        misses = positives[0] if len(positives) == 1 else 1 - positives[1]
        return float(misses + self.problem.penalty.value(fit.solution.x))

    def logistic(self, x: Array, tol: float, log: Log) -> CappedFit:
        """Minimise the positives' logistic loss under a bound on the negatives'."""
        of_negatives, of_positives = np.diag(1 / self.shares)
        objective = ConstrainedMoments(LOGISTIC, of_positives, of_negatives[None])
        settled = _SETTLED_CONVEX * np.sqrt(tol)
        return self._move_level(objective, settled, x, tol, log, secant=True)

    def sigmoid(self, convex: CappedFit, tol: float, log: Log) -> CappedFit:
        """Refine a convex fit, with sigmoids in place of the two error rates.

        Growing coefficients would sharpen the sigmoids without end and fit the noise. A
        share of the convex fit's Lagrangian stays in the objective to hold their scale.
        """
        shares = self.shares
        scores = convex.solution.scores()
        spread = np.subtract(*np.percentile(scores, [75, 25])) / _NORMAL_IQR or scores.std()
        if spread == 0:
            return convex
        bandwidth = spread * len(scores) ** -0.2
        # The moments are the loss and the decision of negatives, then those of positives.
        of_convex = np.array([convex.multiplier / shares[0], 0, 1 / shares[1], 0])
        costs = of_convex - np.array([0, 0, 0, 1 / shares[1]]) / _CONVEX_SHARE
        matrix = np.array([[0, 1 / shares[0], 0, 0]])
        objective = ConstrainedMoments(logistic_and_decision(bandwidth), costs, matrix)
        # The fit's recall drops steeply just below the rate that it is trained for. Aim under
        # the cap by that rate's sampling error, so that the final threshold is not in the drop.
        error = np.sqrt(self.max_fpr * (1 - self.max_fpr) / np.sum(self.negative))
        cautious = replace(self, max_fpr=max(self.max_fpr - error, self.max_fpr / 2))
        settled = _SETTLED * bandwidth * np.sqrt(min(tol / _DEFAULT_TOL, 1))
        return cautious._move_level(objective, settled, convex.solution.x, tol, log, secant=False)

    def _move_level(
        self,
        objective: ConstrainedMoments,
        settled: float,
        x: Array,
        tol: float,
        log: Log,
        *,
        secant: bool,
    ) -> CappedFit:
        """Solve at one level after another, until a threshold within ``settled`` meets the cap.

        ``secant`` steps need the threshold to be a function of the level, as in a convex problem.
        """
        table = self.problem.table
        formula = objective.formula()
        negatives = self.negative
        allowed = empirical_exceedances(int(negatives.sum()), self.max_fpr)
        scores = table.scores(x)[negatives]
        shift = threshold = order_threshold(scores, allowed)
        lagrangian = AugmentedLagrangian(np.ones(1))
        distances: list[float] = []

        for move in itertools.count():
            # The level is the surrogate rate of these scores once they meet the cap.
            level = max(_surrogate_rate(formula, scores - shift), 1e-12)
            objective = replace(objective, levels=level)
            if table.intercept:
                x = np.append(x[:-1], x[-1] - shift)
            if move == 0:
                lagrangian.multipliers, scale = self._first_guesses(objective, x)
                scale = min(scale, level)
            # The penalty parameter follows the objective's size. On separable classes that is tiny,
            # and a fixed parameter would make the problem too ill-conditioned to solve.
            lagrangian.weight = _STIFFNESS * (scale + lagrangian.multipliers[0] * level) / level**2
            # A solve need be no more exact than its level is.
            error = abs(threshold) if move else 1.0
            is_settled = move > 0 and error <= settled
            distances.append(abs(threshold))
            is_slow = move >= _SLOW_MOVES and not 10 * error < distances[move - _SLOW_MOVES]
            last = is_settled or is_slow
            if last:
                accuracy = tol
                feasibility = level * max(10 * tol, 1e-10)
            else:
                accuracy = max(tol, min((error / 100) ** 2, intermediate_tol(tol)))
                feasibility = level * np.sqrt(accuracy)
            solution = solve_constrained(
                self.problem.with_objective(objective),
                lagrangian,
                x,
                accuracy,
                feasibility,
                log,
                intermediate=not last,
            )
            if last or not solution.result.converged:
                break
            if log.exhausted:
                solution = solution.cut_short(error)
                break
            x = solution.x
            scores = solution.scores()[negatives]
            scale = solution.snapshot.scale + self.problem.penalty.value(x)
            before, threshold = threshold, order_threshold(scores, allowed)
            # The first threshold is that of the start, which solves the problem at no level.
            shift = _secant_shift(shift, before, threshold) if secant and move else threshold
        return CappedFit(solution, level, float(lagrangian.multipliers[0]))

    def _first_guesses(self, objective: ConstrainedMoments, x: Array) -> tuple[Array, float]:
        """Return the multiplier at which the intercept is optimal, and the objective's size."""
        table = self.problem.table
        moments, jacobian = table.sweep(objective.formula(), x)[1]
        scale = np.abs(objective.costs) @ moments.ravel() + self.problem.penalty.value(x)
        if not table.intercept:
            return np.ones(1), scale
        slopes = jacobian[..., -1].ravel()
        multiplier = -(objective.costs @ slopes) / (objective.matrix @ slopes + 1e-12)
        return np.clip(multiplier, 0, 1e4), scale


def _secant_shift(shift: float, before: float, after: float) -> float:
    """Return ``after / slope``, for ``slope = (before - after) / shift``.

    The last ``shift`` of the scores took the threshold from ``before`` to ``after``. At that slope,
    the new one takes it to zero. A slope of the wrong sign gives way to the plain step, ``after``.
    """
    slope = (before - after) / shift
    return after / max(slope, 1 / _LONGEST_SECANT) if slope > 0 else after


def _surrogate_rate(formula: Formula, scores: Array) -> float:
    return float(np.mean(formula(scores, -np.ones_like(scores))[-1][0]))


def choose_surrogate(trainer: CappedTrainer) -> str:
    """Return the candidate that misses fewest, if it is clearly better than those before it.

    Each is cross-validated on the training rows, and scored by its miss rate at false-positive
    rates around the cap. A more flexible one wins only by a clear paired difference.
    """
    table = trainer.problem.table
    classes = [np.flatnonzero(trainer.negative == k) for k in (True, False)]
    if len(classes[0]) * trainer.max_fpr < _FOLDS or len(classes[1]) < 5 * _FOLDS:
        return CANDIDATES[0]  # too few errors to tell them apart
    fold = np.full(len(trainer.negative), -1)
    for members in classes:
        size = min(len(members), max(_MAX_CLASS_ROWS, 100 * table.width), table.max_sample)
        fold[table.rng.choice(members, size, replace=False)] = np.arange(size) % _FOLDS

    misses = []
    for index in range(_FOLDS):
        misses.append(_validate(trainer, (fold >= 0) & (fold != index), fold == index))
        validated = (fold >= 0) & (fold <= index)
        if np.bincount(trainer.negative[validated]).min() >= _ENOUGH_CLASS_ROWS:
            break
    of_candidate = np.concatenate(misses, axis=1)
    best = 0
    for candidate in range(1, len(of_candidate)):
        gains = of_candidate[best] - of_candidate[candidate]
        standard_error = gains.std() / np.sqrt(len(gains))
        if gains.mean() > max(_CLEAR_ERRORS * standard_error, _CLEAR_GAIN):
            best = candidate
    return CANDIDATES[best]


def _validate(trainer: CappedTrainer, training: Mask, testing: Mask) -> Array:
    """Return how often each candidate misses each test positive, at rates around the cap."""
    table = trainer.problem.table
    negative = trainer.negative[training]
    cells = (~negative).astype(np.intp)
    rows = subset(table, training, (trainer.shares / np.bincount(cells))[cells])
    fold = replace(trainer, problem=trainer.problem.on(rows), negative=negative)
    plain = fold.plain(None, _TOL, Log(30))
    logistic = fold.logistic(plain.solution.x, _TOL, Log(30))
    fits = [plain, logistic]
    # On a large vocabulary, rows can cross the threshold one by one. The sigmoid fit then passes
    # thousands of saddles, and takes hundreds of times as long as the others.
    if table.has_hessian or not (table.large and table.is_sparse):
        fits.append(fold.sigmoid(logistic, _TOL, Log(30)))

    stack = np.array([fit.solution.x for fit in fits])
    test = subset(table, testing, np.ones(np.count_nonzero(testing)))
    scores = test.scores(stack)
    rates = np.minimum(trainer.max_fpr * np.linspace(0.5, 1.5, 11), 1)
    thresholds = np.quantile(scores[:, trainer.negative[testing]], 1 - rates, axis=1)
    return np.mean(scores[:, ~trainer.negative[testing]] <= thresholds[..., None], axis=0)
