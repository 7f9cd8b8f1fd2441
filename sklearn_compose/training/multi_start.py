"""Extra starting points for a regression whose risk ``mean(l) + term(var(l))`` has local minima.

A large aversion to the variance of a loss rewards residuals of equal size. Each row then sits
above the fit or below it, and each pattern of signs that the columns can nearly produce is a
local minimum. On a small table, many such patterns are tried at once by gradient descent. With
many rows for each column the minima merge, except along the coefficient of a rare category,
which is searched on a grid.
"""

import numpy as np
from scipy import linalg

from sklearn_compose._cholesky import forced_cholesky, jitter_for
from sklearn_compose._costs import SEARCH_WORK
from sklearn_compose._typing import Array, Indices
from sklearn_compose.data.block import Block
from sklearn_compose.data.statistics import dummy_columns
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.objectives.losses import squared_error
from sklearn_compose.objectives.risk_objective import RiskObjective
from sklearn_compose.objectives.risks.dispersion import VarianceRisk
from sklearn_compose.objectives.snapshot import TableSnapshot
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.solving import Solution

_ROWS_PER_UNKNOWN = 200  # on 130 real and made tables, none with over 40 had a second minimum
_SIZES, _PATTERNS = 6, 32  # of residuals, and of their signs: the candidates are every pair
_PROJECTIONS = 3  # settle a pattern of signs
_ROUNDS, _STEPS = 4, 5  # of descent; each round keeps the better half of the candidates
_FINALISTS = 3
_RARE = 0.01  # a larger category has one minimum, and moves with the others
_SHIFTS = np.linspace(-4, 4, 513)  # of a category, in typical residuals
_SAME = 1e-3  # candidates whose objectives are this close share a minimum


def alternative_starts(found: Solution, tol: float) -> list[Array]:
    """Return a point near each of the most promising local minima.

    They depend on no seed of the user's, and not on the order or the repetition of rows.
    """
    table = found.problem.table
    objective = found.problem.objective
    risk = objective.risk
    if not isinstance(risk, VarianceRisk):
        return []
    patterns = min(_PATTERNS, int(SEARCH_WORK / (_SIZES * table.n_rows * (table.width + 64))))
    small = table.local and not table.large and table.has_gram and patterns > 3
    if not small or table.n_rows > _ROWS_PER_UNKNOWN * table.width:
        quartic = objective.loss is squared_error and not objective.over_groups
        if quartic:
            return _moved_categories(found.problem, risk, found.snapshot, tol)
        return []
    batch = _BatchedDescent(table.blocks[0], objective, risk, found.problem.penalty)
    points = batch.initial_points(patterns)
    steps = np.ones(len(points))
    for round_ in range(_ROUNDS):
        points, values, steps = batch.descend(points, steps)
        order = np.argsort(values)
        distinct = order[np.diff(np.log(values[order]), prepend=-np.inf) > _SAME]
        kept = distinct[: _FINALISTS if round_ == _ROUNDS - 1 else len(points) // 2 + _FINALISTS]
        points = points[kept]
        steps = steps[kept]
    return list(points)


def _moved_categories(
    problem: Problem, risk: VarianceRisk, found: TableSnapshot, tol: float
) -> list[Array]:
    """Move the coefficient of each rare 0/1 column to its best value, with the others fixed.

    Adding ``t`` to it turns the category's squared errors into ``(r + t)**2 / 2``. So the mean
    loss and the mean squared loss are polynomials in ``t``, whose coefficients are the category's
    weighted sums of ``r**0`` to ``r**3``.
    """
    table = problem.table
    dummies = problem.table.statistic(dummy_columns)
    x = found.x.copy()
    if not dummies.size:
        return []

    def power_sums(block: Block, scores: Array) -> Array:
        powers = np.empty((4, len(block)))
        residuals = scores - block.targets
        powers[0] = block.weights
        for k in range(3):
            np.multiply(powers[k], residuals, out=powers[k + 1])
        centred = block.transposed_dot(powers)[:, dummies]
        return centred + np.outer(powers.sum(axis=1), block.centre[dummies])

    share, first, second, third = table.total(power_sums, found.scores)[..., None]
    mean, variance = risk.mean_and_variance(found.sums.moments[0], found.formula.params[1])
    t = np.sqrt(2 * mean) * _SHIFTS
    of_mean = t * (first + t * share / 2)
    of_square = t * (third + t * (1.5 * second + t * (first + t * share / 4)))
    variances = np.maximum(variance + of_square - of_mean * (2 * mean + of_mean), 0)
    gains = risk.term(variance)[0] - risk.term(variances)[0] - of_mean
    gains += _penalties(problem.penalty, x, dummies, np.zeros(1))
    gains -= _penalties(problem.penalty, x, dummies, t)
    worthwhile = (gains.max(axis=1) > tol * found.scale) & (share[:, 0] < _RARE)
    shifts = np.where(worthwhile, t[gains.argmax(axis=1)], 0.0)
    if not shifts.any():
        return []
    x[dummies] += shifts
    x[-1] += table.intercept * (table.centre[dummies] @ shifts)
    return [x]


def _penalties(penalty: Penalty, x: Array, columns: Indices, shifts: Array) -> Array:
    """Return the penalty on each of some coefficients after each shift."""
    terms = penalty.l1, penalty.l2, penalty.lower
    l1, l2, lower = (np.broadcast_to(term, x.shape)[columns, None] for term in terms)
    moved = x[columns, None] + shifts
    return np.where(moved >= lower, l1 * np.abs(moved) + l2 * moved**2 / 2, np.inf)


class _BatchedDescent:
    """Gradient descent on many points at once, preconditioned by the ridge problem's Hessian."""

    def __init__(
        self, block: Block, objective: RiskObjective, risk: VarianceRisk, penalty: Penalty
    ) -> None:
        self._block = block
        self._objective = objective
        self._risk = risk
        self._penalty = penalty
        gram = block.gram(block.weights)[0]
        factor = forced_cholesky(gram + np.diag(penalty.l2 + jitter_for(gram.diagonal())))
        self._whitener = linalg.solve_triangular(factor, np.eye(len(gram)), lower=True)

    def initial_points(self, patterns: int) -> Array:
        """Fit residuals of one size, whose signs are the data's, all equal, or random."""
        block = self._block
        plain = self._least_squares(block.targets)
        residuals = block.dot(plain) - block.targets
        typical = np.sqrt(block.weights @ residuals**2)
        largest = max(0.7 * np.abs(residuals[block.weights > 0]).max(), 2 * typical)
        sizes = np.repeat(np.geomspace(typical, largest, _SIZES), patterns)[:, None]
        noise = np.random.default_rng(0).standard_normal((len(sizes), block.width))
        shifts = block.dot(noise @ self._whitener) / np.sqrt(block.width)
        shifts[::patterns] = 0
        shifts[1::patterns] = 1
        shifts[2::patterns] = -1
        trial = residuals + sizes * shifts
        for _ in range(_PROJECTIONS):
            points = plain + self._least_squares(sizes * np.sign(trial))
            trial = block.dot(points) - block.targets
        return self._penalty.project(points)

    def descend(self, points: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Take gradient steps, each point with its own length. Return their values too."""
        values, moves = self._evaluate(points)
        for _ in range(_STEPS):
            trials = self._penalty.project(points - steps[:, None] * moves)
            trial_values, trial_moves = self._evaluate(trials)
            better = trial_values < values
            points[better] = trials[better]
            moves[better] = trial_moves[better]
            values = np.fmin(values, trial_values)
            steps = steps * np.where(better, 1.2, 0.3)
        return points, values, steps

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return each point's objective, and its gradient over its mean curvature."""
        block = self._block
        objective = self._objective
        penalty = self._penalty
        losses, slopes, _ = objective.jet(block.dot(points), block.targets)
        losses = objective.observed_losses(block, losses)
        means = losses @ block.weights
        losses -= means[:, None]
        variances = np.square(losses) @ block.weights
        spread, weight, _ = self._risk.term(variances)
        values = means + spread + (penalty.l1 * np.abs(points) + penalty.l2 * points**2 / 2).sum(1)
        curvatures = 1 + 2 * weight * (np.square(slopes) @ block.weights + 2 * np.sqrt(variances))
        slopes *= 1 + 2 * np.reshape(weight, (-1, 1)) * losses
        gradients = block.transposed_dot(slopes * block.weights) + penalty.l2 * points
        return values, gradients @ self._whitener.T @ self._whitener / curvatures[:, None]

    def _least_squares(self, targets: Array) -> Array:
        products = self._block.transposed_dot(targets * self._block.weights)
        return products @ self._whitener.T @ self._whitener
