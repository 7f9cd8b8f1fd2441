"""The Katyusha loop: one epoch of the paper's Algorithm 1."""

import math
from collections.abc import Iterator

from sklearn_compose._typing import Array
from sklearn_compose.engine.oracle import GradientEstimate, Oracle, Point
from sklearn_compose.engine.planner import Iterates, Plan
from sklearn_compose.engine.proximal.step import proximal_step


def run_epoch(
    oracle: Oracle, point: Point, plan: Plan, iterates: Iterates | None = None
) -> tuple[Array, Iterates]:
    """Return the next snapshot's point and the last iterates.

    With the snapshot ``s``, each of the ``epoch_length`` steps is::

        x = momentum * z + snapshot_momentum * s + (1 - momentum - snapshot_momentum) * y
        g = an estimate of the gradient at x, which is exact at s
        y = prox(x, g, gradient_step)
        z = prox(z + mirror_step * mu * (x - z), g, mirror_step)

    ``prox(c, g, t)`` minimises ``g @ u + |u - c|^2 / (2 t) + h(u)``, in the norm of the metric.
    The next snapshot is a mean of the ``y``, with weights that grow by the factor ``averaging``.
    Without ``iterates``, ``y`` and ``z`` start at the snapshot, where the gradient is known.

    The paper wants the strong convexity ``mu`` in ``h``. Here it may lie anywhere: the step of
    ``z`` takes ``mu / 2 * |x|^2`` out of the smooth part and minimises over it exactly. For an L2
    penalty of ``mu`` that is its proximal map.
    """
    if plan.compiled_epoch is not None:
        return plan.compiled_epoch(iterates)
    metric = plan.metric
    schedule = plan.schedule
    penalty = point.penalty
    restarts = iterates is None and plan.safeguarded  # the paper's method draws every gradient
    y, z = iterates or Iterates(point.x, point.x)
    average = y
    total_weight = 0.0
    longest = math.inf

    for number, estimate in enumerate(_gradients(oracle, point, plan, restarts)):
        x = y + schedule.momentum * (z - y) + schedule.snapshot_momentum * (point.x - y)
        gradient = estimate(x) + penalty.slope(x)
        if plan.proximal_term is not None:
            gradient += plan.proximal_term.strength * metric.matvec(x - plan.proximal_term.anchor)

        if number == 0 and restarts and plan.unit_step is not None:
            stepped = plan.unit_step
            if schedule.gradient_step != 1:
                stepped = proximal_step(
                    metric, penalty, x, gradient, schedule.gradient_step, stepped
                )
        else:
            stepped = proximal_step(metric, penalty, x, gradient, schedule.gradient_step, y)
        if restarts and schedule.epoch_length == 1:
            return stepped, Iterates(stepped, z)

        # Steps should shrink. One that is far longer than the first shows that the curvature has
        # changed, and those after it would only be worse.
        if restarts and plan.max_step_ratio < math.inf:
            length = metric.squared_norm(stepped - x)
            if number == 0:
                longest = plan.max_step_ratio**2 * length
            elif not length <= longest:
                break
        y = stepped

        centre = z + schedule.mirror_step * schedule.strong_convexity * (x - z)
        if penalty.has_kinks or penalty.budget is not None:
            guess = z if number else y
            z = proximal_step(metric, penalty, centre, gradient, schedule.mirror_step, guess)
        else:  # both steps are along one direction, so one solve serves them
            z = centre + schedule.mirror_step / schedule.gradient_step * (y - x)

        # A running mean keeps a zero or a bound exact where all the iterates agree.
        average = average + (y - average) / (1 + total_weight) if number else y
        total_weight = (total_weight + 1) / schedule.averaging
    return average, Iterates(y, z)


def _gradients(
    oracle: Oracle, point: Point, plan: Plan, restarts: bool
) -> Iterator[GradientEstimate]:
    """Yield the function from which each step gets its gradient."""
    count = plan.schedule.epoch_length
    if restarts:
        count -= 1
        yield lambda _: point.snapshot.gradient
    if plan.estimates is None:
        yield from [lambda x: oracle.snapshot(x).gradient] * count
    else:
        yield from plan.estimates(point.snapshot, plan.schedule.batch_sizes, count)
