"""Three models of the Hessian, each with its estimate of the gap and its kind of epoch.

==============  ===========================  ==================================================
model           metric                       epoch
==============  ===========================  ==================================================
exact           the Hessian of all rows      a proximal Newton step
sampled         the Hessian of a sample      a quasi-Newton step, or a few sampled steps
structured      an approximation to that     a quasi-Newton step, or a pass of sampled steps
==============  ===========================  ==================================================
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose.engine.planner import Gap, Plan
from sklearn_compose.engine.planners.curvature import Curvature, estimate_curvature
from sklearn_compose.engine.planners.epoch_choice import EpochChoice
from sklearn_compose.engine.planners.inexact_newton import inexact_gap
from sklearn_compose.engine.point import Point
from sklearn_compose.engine.preconditioners.norms import Metric, make_metric
from sklearn_compose.engine.preconditioners.refined import refined_metric
from sklearn_compose.engine.preconditioners.secant import corrected
from sklearn_compose.engine.preconditioners.structured import StructuredMetric
from sklearn_compose.engine.problem import Approximation, Terms
from sklearn_compose.engine.schedule import (
    Schedule,
    full_sum_schedule,
    long_schedule,
    short_schedule,
    work_of,
)

_MAX_CONDITION = 100.0  # a schedule for more would outlast the metric it was made for
_KINK = 1e8  # a probe that finds so much more curvature than the metric has crossed a kink
#: Lanczos steps: enough for L alone, for mu to within a sample's noise, and to find a saddle.
_STRUCTURED_LANCZOS_STEPS, _SAMPLED_LANCZOS_STEPS, _EXACT_LANCZOS_STEPS = 4, 6, 16
_PROBE = 1e-5  # the length of a difference of gradients, over the root of the objective
_SECANT_SHARE = (
    0.4  # of a move's curvature is taken for mu: no move is purely the slowest direction
)
_RECOVERY = 4  # the most that a move, or a new metric, multiplies that estimate by
_NOISE_MARGIN = 1.5  # on the effective number of unknowns, since rows are not drawn ideally
# In a structured metric on images and embeddings, a long epoch gained about 0.6 log(draws / noise),
# and a quasi-Newton step about 6 / L**2, but no less than 0.35 and no more than 1.3.
_LONG_EPOCH_GAIN, _QUASI_NEWTON_GAIN, _QUASI_NEWTON_RANGE = 0.6, 6.0, (0.35, 1.3)
_USUAL_LIPSCHITZ = 5.0  # until it is measured
_LONG_PROBE = 1e-2  # a difference that batches in float32 can resolve


class Legacy(NamedTuple):
    """What a model hands on to the next."""

    approximation: Approximation | None = None
    #: A low ``mu`` that the moves have shown, which a new sample may not cure.
    convexity: float = 1.0


class Model:
    """The exact Hessian at a point, or a convex stand-in for it where it is indefinite."""

    is_exact = True
    #: A move that is cut to no less than this share does not call for damping.
    harmless_cut = 1.0
    #: What a good epoch divides the caution by.
    relief = 2.0
    #: The passes within which the gap must fall tenfold, or else the model is not good enough.
    patience = math.inf
    #: The estimate of ``mu`` from the moves so far.
    convexity = 1.0

    def __init__(self, terms: Terms, metric: Metric, point: Point, damping: float) -> None:
        self.terms, self.damping, self.objective = terms, damping, point.objective
        #: The metric as it was built, and with any secant updates.
        self.built = self.metric = metric
        self.curvature = Curvature()

    @property
    def legacy(self) -> Legacy:
        return Legacy(convexity=self.convexity)

    def measure(self, point: Point, steps: int, length: float = _PROBE) -> None:
        """Estimate ``L`` and ``mu`` by Lanczos steps, on an independent batch of as many rows."""
        (estimate,) = self.terms.estimates(point.snapshot, (self.terms.size,), 1)
        radius = length * math.sqrt(point.scale)
        found = estimate_curvature(
            estimate, point.snapshot, point.penalty, self.built, steps, radius
        )
        self.curvature = found if found.largest < _KINK else Curvature()

    @property
    def largest(self) -> float:
        """``L``. Damping makes the metric too large on purpose, so no step makes up for that."""
        return max(self.curvature.largest, 1.0)

    @property
    def smallest(self) -> float:
        """``mu``. Negative curvature is for the line search, not for the schedule."""
        return min(max(abs(self.curvature.smallest), self.largest / _MAX_CONDITION), 1.0)

    def gap(self, point: Point, tol: float) -> Gap:
        return inexact_gap(point, self.metric, self.smallest, tol)

    def learn(self, start: Point, end: Point, many_steps: bool) -> None:
        """Take note of the exact gradients at the two ends of an epoch."""

    def plan(
        self,
        point: Point,
        gap: Gap,
        caution: float,
        extra: float,
        reduction: float,
        choice: EpochChoice,
    ) -> Plan:
        """Plan an epoch for ``caution * L + extra`` and ``mu + extra``."""
        schedule = full_sum_schedule(
            caution * self.largest + extra, self.smallest + extra, self.terms.n_terms
        )
        return self._plan(gap, schedule, caution * self.largest)

    def _plan(self, gap: Gap, schedule: Schedule, lipschitz: float, **options: Any) -> Plan:
        return Plan(
            self.metric,
            schedule,
            lipschitz,
            0.0 if self.metric.singular else max(min(self.curvature.smallest, self.smallest), 0.0),
            gap.relative,
            unit_step=gap.target,
            downhill=self.curvature.downhill,
            terms=self.terms,
            **options,
        )


class SampledModel(Model):
    """The Hessian of ``size`` rows, whose relative error is about ``sqrt(unknowns / size)``.

    A quasi-Newton step therefore divides the gap by about ``size / unknowns``, and an epoch of
    sampled steps by about ``draws / unknowns``.
    """

    is_exact, harmless_cut, patience = False, 0.3, 5.0
    #: The most that is assumed of ``mu``. Samples of the usual size leave 0.5 to 0.8.
    _assumed_convexity = 0.4

    def __init__(
        self, terms: Terms, metric: Metric, point: Point, damping: float, earlier: Legacy
    ) -> None:
        super().__init__(terms, metric, point, damping)
        self.convexity = min(self._assumed_convexity, _RECOVERY * earlier.convexity)

    @property
    def smallest(self) -> float:
        return min(super().smallest, self.convexity)

    def learn(self, start: Point, end: Point, many_steps: bool) -> None:
        move, change = end.x - start.x, end.gradient - start.gradient
        if abs(start.objective - end.objective) <= end.rounding:
            return
        if (seen := move @ change) > 0 and (modelled := self.metric.squared_norm(move)) > 0:
            self.convexity = min(
                _SECANT_SHARE * seen / modelled, _RECOVERY * self.convexity, self._assumed_convexity
            )
        if not many_steps:
            self.metric = corrected(self.metric, move, change)

    def plan(
        self,
        point: Point,
        gap: Gap,
        caution: float,
        extra: float,
        reduction: float,
        choice: EpochChoice,
    ) -> Plan:
        terms, noise = self.terms, len(point.x) * self.terms.effort
        if math.isinf(terms.costs.draw):
            return super().plan(point, gap, caution, extra, reduction, choice)
        lipschitz = caution * max(self.largest, 1 / self._assumed_convexity**0.5)
        schedule = short_schedule(lipschitz + extra, self.smallest + extra, noise, terms, reduction)
        gain = math.log(schedule.draws / noise)
        work = work_of(schedule, terms.costs, terms.n_terms)
        if not self.metric.faithful or choice.prefers_sampling(
            gain, work, math.log(terms.size / noise)
        ):
            return self._plan(gap, schedule, lipschitz)
        return self._quasi_newton(gap, caution, extra)

    def _quasi_newton(self, gap: Gap, caution: float, extra: float) -> Plan:
        schedule = full_sum_schedule(caution + extra, caution + extra, self.terms.n_terms)
        return self._plan(gap, schedule, caution)


class StructuredModel(SampledModel):
    """A structured approximation, in which the condition number ``L / mu`` is some tens.

    Sampled steps win where the rows far outnumber the effective unknowns.
    """

    harmless_cut, relief, patience = 0.05, 1.3, 40.0
    _assumed_convexity = 0.05

    def __init__(
        self, terms: Terms, metric: StructuredMetric, point: Point, damping: float, earlier: Legacy
    ) -> None:
        self.approximation = metric.approximation
        terms = terms.in_single_precision() if self.approximation.is_single else terms
        super().__init__(terms, metric, point, damping, earlier)

    @property
    def legacy(self) -> Legacy:
        return Legacy(self.approximation, self.convexity)

    @property
    def smallest(self) -> float:
        return self.convexity

    def plan(
        self,
        point: Point,
        gap: Gap,
        caution: float,
        extra: float,
        reduction: float,
        choice: EpochChoice,
    ) -> Plan:
        # With kinks each step would be an active-set method. Secants mean that the choice is made.
        # At zero all rows are curved alike, so L says nothing of what is to come.
        possible = not point.penalty.has_kinks and self.metric is self.built and point.x.any()
        sampling = possible and self._sampling_pays(choice, _USUAL_LIPSCHITZ)
        if sampling and self.curvature == Curvature():
            self.measure(point, _STRUCTURED_LANCZOS_STEPS, _LONG_PROBE)
        if not sampling or not self._sampling_pays(choice, self.largest):
            return self._quasi_newton(gap, caution, extra)
        lipschitz, noise = caution * self.largest, caution * self._noise
        schedule = long_schedule(lipschitz + extra, self.smallest + extra, noise, self.terms)
        return self._plan(gap, schedule, lipschitz, continues=True, runaway=math.inf)

    @property
    def _noise(self) -> float:
        return _NOISE_MARGIN * self.approximation.dimension

    def _sampling_pays(self, choice: EpochChoice, lipschitz: float) -> bool:
        schedule = long_schedule(lipschitz, self.smallest, self._noise, self.terms)
        gain = _LONG_EPOCH_GAIN * math.log(schedule.draws / self.approximation.dimension)
        work = work_of(schedule, self.terms.costs, self.terms.n_terms)
        rival = np.clip(_QUASI_NEWTON_GAIN / lipschitz**2, *_QUASI_NEWTON_RANGE)
        return math.isfinite(self.terms.costs.draw) and choice.prefers_sampling(gain, work, rival)


def build_model(
    terms: Terms, point: Point, damping: float, earlier: Legacy, *, rough: bool, refined: bool
) -> Model:
    """Build the model that suits some terms.

    If ``rough``, a convex stand-in is taken on trust. If ``refined``, a Hessian is measured
    beneath its jitter.
    """
    ridge = point.penalty.l2

    def structured(rows: Terms) -> StructuredMetric:
        return StructuredMetric(rows.hessian(point.snapshot, damping), ridge, earlier.approximation)

    if terms.is_structured:
        return StructuredModel(terms, structured(terms), point, damping, earlier)
    guide = None if terms.guide is None else structured(terms.guide)
    hessian = terms.hessian(point.snapshot, damping)
    if refined:
        metric = refined_metric(hessian, point.penalty, guide)
    else:
        metric = make_metric(hessian, ridge, guide)
    model: Model
    if terms.size < terms.n_terms:
        model, steps = SampledModel(terms, metric, point, damping, earlier), _SAMPLED_LANCZOS_STEPS
    else:
        model, steps = Model(terms, metric, point, damping), 0 if rough else _EXACT_LANCZOS_STEPS
    if steps and not metric.faithful:
        model.measure(point, steps)
    return model
