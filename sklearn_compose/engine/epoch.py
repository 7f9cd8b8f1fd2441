"""The Katyusha loop: one epoch of the paper's Algorithm 1."""

import math
from dataclasses import dataclass
from itertools import chain

from sklearn_compose._typing import Array
from sklearn_compose.engine.penalty import Penalty
from sklearn_compose.engine.planner import Plan
from sklearn_compose.engine.problem import GradientSource, Snapshot
from sklearn_compose.engine.proximal.step import proximal_step


@dataclass(frozen=True)
class Iterates:
    """The gradient iterate (the paper's ``y``) and the mirror iterate (``z``)."""

    gradient: Array
    mirror: Array


def run_epoch(
    source: GradientSource,
    penalty: Penalty,
    snapshot: Snapshot,
    plan: Plan,
    iterates: Iterates | None = None,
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
    metric, schedule, proximal = plan.metric, plan.schedule, plan.proximal_term
    restart = iterates is None and plan.safeguarded  # the paper's method draws every gradient
    y, z = (iterates.gradient, iterates.mirror) if iterates else (snapshot.x, snapshot.x)
    estimates = chain(
        [lambda _: snapshot.gradient] * restart,
        source.estimates(snapshot, schedule.batch_sizes, schedule.epoch_length - restart),
    )
    average, total_weight, longest = y, 0.0, 0.0

    for estimate in estimates:
        x = y + schedule.momentum * (z - y) + schedule.snapshot_momentum * (snapshot.x - y)
        gradient = estimate(x) + penalty.slope(x)
        if proximal is not None:
            gradient += proximal.strength * metric.matvec(x - proximal.anchor)
        known = plan.unit_step if restart and not total_weight else None
        if known is not None and schedule.gradient_step == 1:
            stepped = known
        else:
            guess = y if known is None else known
            stepped = proximal_step(metric, penalty, x, gradient, schedule.gradient_step, guess)
        if restart and schedule.epoch_length > 1 and plan.runaway < math.inf:
            # Steps should shrink. One that is far longer than the first shows that the
            # curvature has changed, and those after it would only be worse.
            length = metric.squared_norm(stepped - x)
            if total_weight and not length <= longest:
                break
            longest = longest if total_weight else plan.runaway**2 * length
        y = stepped
        if schedule.epoch_length > 1 or not restart:  # else nothing would read it
            centre = z + schedule.mirror_step * schedule.strong_convexity * (x - z)
            if penalty.has_kinks or penalty.budget is not None:
                guess = z if total_weight else y
                z = proximal_step(metric, penalty, centre, gradient, schedule.mirror_step, guess)
            else:  # both steps are along one direction, so one solve serves them
                z = centre + schedule.mirror_step / schedule.gradient_step * (y - x)
        # A running mean keeps a zero or a bound exact where all the iterates agree.
        average = average + (y - average) / (1 + total_weight) if total_weight else y
        total_weight = (total_weight + 1) / schedule.averaging
    return average, Iterates(y, z)
