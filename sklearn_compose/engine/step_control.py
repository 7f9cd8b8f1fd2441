"""How a planner shortens its steps after the line search has cut one, and lengthens them again."""

from dataclasses import dataclass

EASING = 5  # each good step divides the damping by this
_LEAST_DAMPING = 1e-5  # what a failed step starts from
_NO_DAMPING = 1e-10  # what counts as none
_DEEPEST_CUT = 0.03  # a step that is cut to less raises it no further


@dataclass
class StepControl:
    """Two remedies for steps that are too long."""

    #: How much curvature to add to the metric (Levenberg-Marquardt). It shortens a step most along
    #: the flattest directions.
    damping: float = 0.0
    #: The factor on ``L``, which shortens a step alike in all directions.
    divisor: float = 1.0

    def observe(self, share: float, is_long: bool, harmless_cut: float, step_growth: float) -> None:
        """Learn from the ``share`` of an epoch's move that was accepted.

        ``is_long`` says whether the epoch took many sampled steps. A share of ``harmless_cut`` or
        more calls for no damping. A good epoch divides the divisor by ``step_growth``.
        """
        # A long epoch that had to be cut was too bold. Any other was so only if nothing was gained.
        if share == 0 or (is_long and share < 1):
            self.divisor *= 2
        else:
            self.divisor = max(self.divisor / step_growth, 1.0)
        if share < harmless_cut:
            self.damping = max(self.damping, _LEAST_DAMPING) / max(share, _DEEPEST_CUT)
        else:
            self.damping = self.damping / EASING if self.damping > _NO_DAMPING else 0.0
