"""The portfolio with the best ratio of excess return to risk, by a few warm solves.

::

    maximise  excess(w) / risk(w),  where  excess(w) = mean return - rate - costs - penalty

The excess is concave and the risk is convex, so a local maximum with a positive excess is global.
It also maximises ``excess - ratio * risk``, the usual problem at an aversion that is to be found.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose.engine.preconditioners.norms import DensePreconditioner
from sklearn_compose.engine.proximal.active_set import ActiveSet, Unsolved
from sklearn_compose.engine.proximal.step import nearest_feasible
from sklearn_compose.engine.result import Log
from sklearn_compose.objectives.risks import Risk, Variance
from sklearn_compose.objectives.risks.cvar import TailMean
from sklearn_compose.objectives.risks.dispersion import VarianceRisk
from sklearn_compose.objectives.row_losses import RowLosses
from sklearn_compose.portfolio.solving import exactly_feasible
from sklearn_compose.training.problem import Problem, with_aversion, with_risk
from sklearn_compose.training.risks import minimise_risk
from sklearn_compose.training.solving import Solution

_NO_EXCESS = 1e-9  # an excess below this share of a typical return may be a rounding error
_RISKLESS = 1e6  # a ratio above this has a risk that the solver cannot tell from none
#: Weights that have no bound get one of these multiples of a feasible portfolio's size, in turn,
#: so that every solve has a minimum. A ratio that still gains from the last has no maximum.
_REACHES = (2.0, 50.0, 1e3, 3e4)
_AT_REACH = 0.99  # a weight beyond this share of such a bound is taken to be held by it
#: Solves have the tolerance `_ROUGH` until one raises the ratio by under `_NEAR`. That spares a
#: tenth of the epochs.
_ROUGH = 1e-4
_NEAR = 0.03
_FINEST = 1e-12  # the least tolerance that a solve can be relied on to meet
_STRIDE = 10.0  # the most by which one step changes the variance's aversion, with no bracket
_RIDGE = 1e-12  # of the largest mean square: more than rounding takes from a covariance
_MAX_SOLVES = 60  # enough for bisection to run out of digits; about five are the rule


def denominator(risk: Risk, losses: RowLosses) -> float:
    """Return the risk that a ratio divides by. For the variance it is the standard deviation."""
    spread = risk.spread(losses)
    return math.sqrt(spread) if isinstance(risk, Variance) else spread


class _Portfolio(NamedTuple):
    """Feasible weights, the two sides of their ratio, and the solve that found them, if any."""

    x: Array
    excess: float
    risk: float
    solution: Solution | None = None

    @property
    def ratio(self) -> float:
        return self.excess / self.risk if self.risk > 0 else 0.0


def maximise_ratio(
    problem: Problem, rate: float, starts: list[Array], tol: float, log: Log
) -> Solution:
    """Return the best ratio's weights, as the optimum at the equivalent aversion.

    The first of the ``starts`` must be feasible. The reported objective is minus the ratio.
    """
    penalty = problem.penalty
    best = None
    no_lower = np.isinf(penalty.lower)
    no_upper = np.isinf(penalty.upper)
    for reach in np.multiply(_REACHES, np.abs(starts[0]).sum() or 0.5):
        lower = np.where(no_lower, -reach, penalty.lower)
        upper = np.where(no_upper, reach, penalty.upper)
        boxed = replace(penalty, lower=lower, upper=upper)
        search = _Search(replace(problem, penalty=boxed), rate, tol, log)
        found = search.run(starts)
        assert found.solution is not None
        converged = found.solution.result.converged
        gains = found.excess > search.noise
        if best and converged and found.ratio <= best.ratio * (1 + search.allowed_gap):
            return search.optimum(best)  # the ratio does not depend on the size of the weights
        at_reach = np.where(found.x > 0, no_upper, no_lower) & (np.abs(found.x) > _AT_REACH * reach)
        if not converged or (gains and not at_reach.any()):
            return search.optimum(found)
        if not at_reach.any():
            break
        best = found if gains else None
        starts = [found.x]
    if not gains:
        raise ValueError(
            f"No portfolio within the limits beats risk_free_rate={rate:g}: the best mean return, "
            f"less costs and penalty, is {found.excess + rate:.3g}. The rate and the costs are "
            "weighed against the return of one date, not of a year. Lower them or alpha, fit on "
            "more dates, or give risk_aversion a number, such as inf for the least risk, which "
            "needs no gain."
        )
    raise ValueError(
        "The best ratio is not attained: it keeps rising as the positions grow without end. Set "
        "bounds or max_gross, or lower risk_free_rate."
    )


@dataclass(frozen=True)
class _Search:
    """The search within finite bounds. All of its solves share one log, and so ``max_iter``."""

    problem: Problem
    rate: float
    tol: float
    log: Log

    @property
    def noise(self) -> float:
        return _NO_EXCESS * (self.problem.objective.unit + abs(self.rate))

    @property
    def allowed_gap(self) -> float:
        """The relative error of a converged ratio."""
        return max(self.tol, _FINEST) * math.sqrt(self.problem.objective.risk.slack)

    def run(self, starts: list[Array]) -> _Portfolio:
        """Return the best ratio, or the greatest excess if that is not positive."""
        points = [self._measure(nearest_feasible(self.problem.penalty, x)) for x in starts]
        start = max(points, key=lambda point: (point.excess > self.noise, point.ratio))
        if not start.excess > self.noise:
            start = self._solve(self.problem, start, self.tol)
            if not start.excess > self.noise:
                return start
        self._check_not_vanishing()
        if not isinstance(self.problem.objective.risk, VarianceRisk):
            quadratic = replace(self, problem=with_risk(self.problem, Variance(0.0)))
            with suppress(ValueError):  # a ratio to another risk may be bounded where this is not
                guess = quadratic._from_covariance(quadratic._measure(start.x))
                start = max(start, self._measure(guess.x), key=lambda point: point.ratio)
            return self._by_dinkelbach(start)
        best, gap = self._by_secants(self._from_covariance(start), self._solve_quadratic)
        return best if gap <= self.allowed_gap else self._cut_short(best, gap)

    def _from_covariance(self, start: _Portfolio) -> _Portfolio:
        """Return the best Sharpe ratio as a start, by proximal steps that share one covariance.

        A solve would form it anew at each aversion, which is most of its work.
        """
        table = self.problem.table
        penalty = self.problem.penalty
        zero = 0 * start.x
        if not table.has_gram or table.n_rows <= len(zero):
            return start
        squares = table.gram(table.weights)[0]
        means = table.total(lambda block: block.transposed_dot(block.weights))
        covariance = squares - np.outer(means, means)
        ridge = _RIDGE * squares.max()
        shared = DensePreconditioner(covariance, ridge)

        def step(t: float, last: _Portfolio) -> _Portfolio:
            if np.any(penalty.l2):
                metric = DensePreconditioner(covariance, ridge + t * penalty.l2)
            else:
                metric = shared
            problem = ActiveSet(metric, penalty, zero, -t * means, t, near=last is not start)
            return self._measure(problem.solve(last.x))

        try:
            return self._by_secants(start, step)[0]
        except Unsolved:
            return start

    def optimum(self, best: _Portfolio) -> Solution:
        assert best.solution is not None
        solution = best.solution.with_result(x=best.x, objective=-best.ratio)
        return solution._replace(problem=with_aversion(self.problem, self._aversion(best)))

    def _aversion(self, point: _Portfolio) -> float:
        """Return the aversion at which the risk's price is the point's ratio."""
        ratio = max(point.ratio, 0.0)
        risk = self.problem.objective.risk
        if isinstance(risk, TailMean):  # it weighs the mean by 1 - aversion
            return ratio / (1 + ratio)
        if ratio and isinstance(risk, Variance):
            return ratio / (2 * point.risk)
        return ratio

    def _by_dinkelbach(self, best: _Portfolio) -> _Portfolio:
        """Maximise ``excess - ratio * risk`` at the best ratio so far, until that gains nothing.

        This is Dinkelbach's method, which is Newton's on that maximum as a function of the ratio.
        """
        penalty = self.problem.penalty
        rough = self.tol < _ROUGH
        for _ in range(_MAX_SOLVES):
            aversion = self._aversion(best)
            share = aversion / best.ratio  # the weight of the mean, and so of all the excess
            terms = {name: share * getattr(penalty, name) for name in ("l1", "l2", "cost")}
            scaled = replace(self.problem, penalty=replace(penalty, **terms))
            tol = _ROUGH if rough else self._solve_tol(best)
            found = self._solve(with_aversion(scaled, aversion), best, tol)
            # Between the two portfolios the excess is still positive where the risk reaches zero.
            if found.risk <= 0 and found.excess - best.ratio * found.risk > self.noise:
                raise _unbounded_ratio(self.problem.objective.risk)
            gain = found.ratio / best.ratio - 1 if found.excess > self.noise else -1.0
            # Where all sizes of the weights tie, a solve may return any, even zero. So a tie that
            # loses a tenth of the excess is not taken.
            as_good = gain >= -self.allowed_gap and found.excess > 0.9 * best.excess
            better = as_good or gain > self.allowed_gap
            best = found if better else best._replace(solution=found.solution)
            if gain <= self.allowed_gap and not rough:
                return best
            if self.log.exhausted:
                break
            rough = rough and gain > _NEAR
        return self._cut_short(best, abs(gain))

    def _by_secants(
        self, start: _Portfolio, solve: Callable[[float, _Portfolio], _Portfolio]
    ) -> tuple[_Portfolio, float]:
        """Find the root of ``t * excess - variance``, at the optima for aversions of ``1 / (2 t)``.

        It is negative below the root. Without an L2 penalty it is linear while the same limits
        bind, so that the last secant step is exact. Return the best point and its relative gap.
        """
        t = start.risk**2 / start.excess
        found = start
        best = start
        low = 0.0
        high = math.inf
        last = None
        risks: dict[bool, float] = {}  # of the nearest optimum on each side of the root
        for _ in range(_MAX_SOLVES):
            found = solve(t, found)
            value = t * found.excess - found.risk**2
            gap = 1.0
            if found.excess > self.noise:
                # The efficient frontier is concave, so its tangent here bounds the ratio.
                beyond = risks.get(value <= 0)
                gap = abs(value) / (t * found.excess)
                if beyond:
                    gap *= min(abs(found.risk / beyond - 1), 1)
                if gap <= self.allowed_gap:
                    return found, gap
                best = max(best, found, key=lambda point: point.ratio)
            if self.log.exhausted:
                break
            risks[value > 0] = found.risk
            if value > 0:
                high = t
            else:
                low = t
            if last is None or last[1] == value:
                guess = found.risk**2 / max(found.excess, self.noise)
            else:
                guess = t - value * (t - last[0]) / (value - last[1])
            last = t, value
            if low and high < math.inf:
                t = guess if low < guess < high else math.sqrt(low * high)
            elif low:
                t = guess if low < guess < _STRIDE * low else _STRIDE * low
            else:
                t = guess if high / _STRIDE < guess < high else high / _STRIDE
        return best._replace(solution=found.solution), gap

    def _solve_quadratic(self, t: float, start: _Portfolio) -> _Portfolio:
        return self._solve(
            with_risk(self.problem, Variance(0.5 / t)), start, self._solve_tol(start)
        )

    def _solve_tol(self, best: _Portfolio) -> float:
        """Return a solve's tolerance. It is relative to terms that may be far above the excess."""
        excess = max(best.excess, self.noise)
        terms = excess + abs(self.rate) + self.problem.penalty.value(best.x)
        tol = self.allowed_gap / self.problem.objective.risk.slack * excess / terms
        return max(tol, _FINEST)

    def _solve(self, problem: Problem, start: _Portfolio, tol: float) -> _Portfolio:
        solution = minimise_risk(problem, start.x, tol, self.log)
        return self._measure(solution.x)._replace(solution=solution)

    def _measure(self, x: Array) -> _Portfolio:
        penalty = self.problem.penalty
        x = exactly_feasible(penalty, x)
        losses = self.problem.objective.losses_at(self.problem.table, x)
        excess = -losses.mean - self.rate - penalty.value(x)
        if not math.isfinite(excess):
            raise FloatingPointError("The mean return is not finite.")
        risk = denominator(self.problem.objective.risk, losses)
        if excess > max(self.noise, _RISKLESS * risk):
            raise _unbounded_ratio(self.problem.objective.risk)
        return _Portfolio(x, excess, risk)

    def _cut_short(self, best: _Portfolio, gap: float) -> _Portfolio:
        assert best.solution is not None
        return best._replace(solution=best.solution.cut_short(gap))

    def _check_not_vanishing(self) -> None:
        """Raise if any weights gain by shrinking, as all terms but an L2 penalty shrink alike."""
        penalty = self.problem.penalty
        zero = np.zeros(self.problem.table.n_unknowns)
        free = np.any(penalty.l2) and self.rate + penalty.value(zero) == 0
        if free and not nearest_feasible(penalty, zero).any():
            raise ValueError(
                "The best ratio is not attained: under an L2 penalty it keeps rising as the "
                "weights shrink to zero. Set a budget other than 0, a risk_free_rate, or alpha=0."
            )


def _unbounded_ratio(risk: Risk) -> ValueError:
    finding = "a CVaR of zero or less" if isinstance(risk, TailMean) else "no risk"
    return ValueError(
        f"The ratio is unbounded: some portfolio beats risk_free_rate with {finding}, as a "
        "riskless asset or a perfect hedge can, or a mix of more assets than dates. Drop such an "
        "asset and give its return as risk_free_rate, tighten the bounds, fit on more dates, or "
        "give risk_aversion a number."
    )
