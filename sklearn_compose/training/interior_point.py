"""A primal-dual interior-point method for a tail risk of a few thousand rows.

A tail risk is the largest of some weighted means of the losses ``l``, so the problem is::

    min over x, max over q:  (1 - share) * w @ l(x) + share * (q @ l(x) - cost(q)) + penalty(x)
    subject to               sum(q) = 1,  0 <= q <= caps

The barrier method of `continuation` derives the duals ``q`` from ``x``, and needs several Newton
steps after each cut of its barrier. Here they are variables, and every step cuts the barrier, by
Mehrotra's predictor and corrector. With the duals eliminated, a step is the engine's proximal step
in the metric of a Hessian, so it serves any penalty. There is no line search, and so no promise
of convergence: the caller must have another method to fall back on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.preconditioners.linalg import Forcing
from sklearn_compose.engine.preconditioners.norms import make_preconditioner
from sklearn_compose.engine.preconditioners.refined import refined_preconditioner
from sklearn_compose.engine.proximal.step import proximal_step
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.training.hessians.rows import RowHessian
from sklearn_compose.training.problem import Problem
from sklearn_compose.training.saturation import grows_margins

_MAX_STEPS = 60  # 5 to 25 are the rule
_TO_BOUNDARY = 0.99  # the share of the way to the nearest bound that a step may go
_LEAST_BARRIER = 0.1  # of the allowed gap; a smaller one would only spoil the Hessian's condition
_SIGNS = np.array([[1.0], [-1.0]])  # of ``q`` in its distances from the lower and the upper bound
_FIRST_BARRIER = 3.0  # times the start's gap, since too narrow a barrier costs more than too wide


class _Variables(NamedTuple):
    """An iterate, or a change of one. The last two have the shape (n_bounds, n_rows)."""

    x: Array
    #: The multiplier of ``sum(q) = 1``: the loss at which the tail begins.
    edge: float
    #: The distances of ``q`` from its bounds. The first is ``q`` itself.
    margins: Array
    #: The multipliers of those bounds.
    slacks: Array

    @property
    def complementarity(self) -> float:
        """``sum(margins * slacks)``, the tail's duality gap if the other conditions hold."""
        return float(np.vdot(self.margins, self.slacks))

    def reach(self, change: "_Variables") -> float:
        """Return the multiple of a change at which a margin or a slack becomes zero."""
        fastest = -min((change.margins / self.margins).min(), (change.slacks / self.slacks).min())
        return 1 / fastest if fastest > 0 else np.inf

    def moved(self, change: "_Variables", length: float) -> "_Variables":
        return _Variables(
            self.x + length * change.x,
            self.edge + length * change.edge,
            self.margins + length * change.margins,
            self.slacks + length * change.slacks,
        )


@dataclass(frozen=True)
class InteriorPoint:
    """The method for a table of one block, with one score in a row."""

    problem: Problem

    def minimise(self, start: Array, start_gap: float, allowed_gap: float) -> tuple[Array, bool]:
        """Return the last point, and whether it is within ``allowed_gap`` of the minimum.

        ``start`` is feasible, and about ``start_gap`` above the minimum. Both gaps are absolute.
        """
        share = self.problem.objective.risk.tail_share
        first_gap = _FIRST_BARRIER * max(start_gap, allowed_gap) / share
        now = self._centred(start, first_gap)
        start_value = self.problem.value(start)
        refined = False
        for number in range(_MAX_STEPS):
            # 1. Find the step.
            try:
                system = _NewtonSystem(self.problem, now, refined)
                target, change = system.predict_and_correct(_LEAST_BARRIER * allowed_gap / share)
            except FloatingPointError:
                break

            # 2. Look for jitter that hides a gap. It shows most clearly while the barrier is wide.
            is_held_back = number == 0 and self._is_held_back(system, change.x, start_value)

            # 3. Stop if a lower bound confirms the gap. The answer is a whole proximal step, since
            # only that is exactly at a penalty's kinks.
            if share * now.complementarity <= allowed_gap and not is_held_back:
                value = self.problem.value(target)
                bound, step = system.lower_bound(Forcing(abs(value), allowed_gap / 2))
                bound = min(bound, start_value)  # a higher one is false, as after a divergence
                is_held_back = self._is_held_back(system, step, value)
                is_sure = not (is_held_back or self._saturates(now.x, step))
                if is_sure and value - bound <= allowed_gap:
                    return target, True

            # 4. Move, or start again with Hessians that are measured below their jitter.
            if is_held_back and not refined:
                refined = True
                now = self._centred(now.x, first_gap, evenly=True)
            else:
                now = now.moved(change, min(_TO_BOUNDARY * now.reach(change), 1))
        return now.x, False

    def _is_held_back(self, system: "_NewtonSystem", step: Array, value: float) -> bool:
        return system.metric.holds_back(step, abs(value) + self.problem.objective.unit)

    def _saturates(self, x: Array, step: Array) -> bool:
        table = self.problem.table
        return self.problem.objective.saturates and grows_margins(
            table, table.score_vector(x), step
        )

    def _centred(self, x: Array, gap: float, evenly: bool = False) -> _Variables:
        """Return variables at ``x`` whose ``margins * slacks`` are all ``gap / n_rows``.

        ``evenly`` widens the gap to a typical row's distance from the edge. No row is then so much
        stiffer than the others that it hides the difference between nearly equal columns.
        """
        (block,) = self.problem.table.blocks
        objective = self.problem.objective
        losses = objective.jet(block.dot(x), block.targets)[0]
        edge = self.problem.objective.risk.edge(RowLosses.of(losses, block.weights))
        if evenly:
            gap = max(gap, float(np.median(np.abs(losses - edge))))
        barrier = gap / len(losses)
        margins = self.problem.objective.risk.dual_margins(losses - edge, block.weights, barrier)
        return _Variables(x, edge, margins, barrier / margins)


class _NewtonSystem:
    """The conditions for an optimum, linearised at an iterate and reduced to the unknowns ``x``.

    For each row they are ``l - edge - cost'(q) + signs @ slacks = 0`` and
    ``margins * slacks = products``. So ``dq = stiffness * (residual + dl - d_edge)``, with
    ``1 / stiffness = cost''(q) + sum(slacks / margins)``.
    """

    def __init__(self, problem: Problem, now: _Variables, refined: bool) -> None:
        table = problem.table
        objective = problem.objective
        risk = problem.objective.risk
        (self._block,) = table.blocks
        self._penalty = problem.penalty
        self._now = now
        block = self._block
        duals = now.margins[0]
        self._share = risk.tail_share
        jet = objective.jet(block.dot(now.x), block.targets)
        self._losses, self._slopes, curvatures = jet
        self._cost, cost_slopes, cost_curvatures = risk.dual_cost(duals, block.weights)
        self._excess = self._losses - now.edge - cost_slopes
        self._stiffness = 1 / (cost_curvatures + (now.slacks / now.margins).sum(axis=0))
        self._weights = (1 - self._share) * block.weights + self._share * duals
        self._has_free_edge = risk.has_free_edge
        self._missing = 1 - duals.sum() if risk.has_free_edge else 0.0

        stiffness = self._share * self._stiffness
        rows = self._weights * curvatures + stiffness * self._slopes**2
        of_edge = np.zeros(table.width)
        if risk.has_free_edge:
            of_edge = block.transposed_dot(stiffness * self._slopes) / np.sqrt(stiffness.sum())
        hessian = RowHessian(table, [rows], of_edge[None], -np.ones(1), table.has_gram, convex=True)
        if refined:
            self.metric = refined_preconditioner(hessian, self._penalty)
        else:
            self.metric = make_preconditioner(hessian, self._penalty.l2)

    def predict_and_correct(self, least_gap: float) -> tuple[Array, _Variables]:
        """Return the ``x`` and the change of Mehrotra's step, which aims no lower than a gap."""
        now = self._now
        total = now.complementarity
        target, predictor = self._solve(np.zeros_like(now.slacks), now.x)
        left = now.moved(predictor, min(now.reach(predictor), 1)).complementarity
        aim = max(total * (left / total) ** 3, least_gap)
        return self._solve(aim / now.slacks.size - predictor.margins * predictor.slacks, target)

    def _solve(self, products: Array, guess: Array) -> tuple[Array, _Variables]:
        """Return the ``x`` and the change that aim at ``margins * slacks = products``."""
        now = self._now
        signs = _SIGNS[: len(products)]
        aimed_slacks = products / now.margins
        residuals = self._excess + (signs * aimed_slacks).sum(axis=0)
        target = self._proximal_step(self._gradient(self._dual_change(residuals)[0]), guess)
        if not np.isfinite(target).all():
            raise FloatingPointError("The step is not finite.")
        move = target - now.x
        duals, edge = self._dual_change(residuals + self._slopes * self._block.dot(move))
        margins = signs * duals
        slacks = aimed_slacks - now.slacks * (1 + margins / now.margins)
        return target, _Variables(move, edge, margins, slacks)

    def lower_bound(self, forcing: Forcing) -> tuple[float, Array]:
        """Return the Lagrangian less its slope along a Newton step, and that step in ``x``."""
        now = self._now
        penalty = self._penalty
        duals, edge = self._dual_change(np.zeros_like(self._excess))
        gradient = self._gradient(duals)
        self.metric.forcing = forcing
        target = self._proximal_step(gradient, now.x)
        slope = gradient @ (target - now.x) + penalty.kinks_rise(now.x, target)
        of_duals = now.edge * self._missing - abs(edge * self._missing) - self._cost
        of_losses = self._weights @ self._losses
        lagrangian = of_losses + self._share * of_duals + penalty.value(now.x)
        return lagrangian - abs(slope) - 2 * self.metric.neglected, target - now.x

    def _dual_change(self, residuals: Array) -> tuple[Array, float]:
        """Return ``dq = stiffness * (residuals - d_edge)`` and ``d_edge``, for a sum of 1."""
        if not self._has_free_edge:
            return self._stiffness * residuals, 0.0
        edge = (self._stiffness @ residuals - self._missing) / self._stiffness.sum()
        return self._stiffness * (residuals - edge), edge

    def _gradient(self, dual_change: Array) -> Array:
        """Return the Lagrangian's gradient in ``x``, once the duals have so changed."""
        weights = self._weights + self._share * dual_change
        return self._block.transposed_dot(weights * self._slopes) + self._penalty.slope(self._now.x)

    def _proximal_step(self, gradient: Array, guess: Array) -> Array:
        return proximal_step(self.metric, self._penalty, self._now.x, gradient, 1.0, guess)
