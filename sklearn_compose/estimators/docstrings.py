"""The parts of the estimators' docstrings that are the same for all of them."""

import inspect
import re
import textwrap
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARTS = {
    "risk": """
risk : {"semideviation", "variance", "std", "entropic", "cvar"}, default="semideviation"
    With ``a`` for ``risk_aversion``:

    - "variance": ``mean(l) + a * var(l)``.
    - "std": ``mean(l) + a * sqrt(var(l))``.
    - "semideviation": ``mean(l) + a * sqrt(mean(max(l - mean(l), 0)^2))``.
    - "entropic": ``log(mean(exp(a * l))) / a``.
    - "cvar": ``(1 - a) * mean(l) + a * (mean of the worst tail_fraction)``. It is
      solved to ``100 * tol``.
risk_aversion : float or "auto", default=0.5
    "auto" suits the data: its training mean loss is at most 1.1 times that of no aversion.
    :class:`~sklearn_compose.model_selection.RiskAversionCV` searches for the best. A number
    is at most 1 for "semideviation" and "cvar", and has units of 1 / loss for "variance"
    and "entropic".
tail_fraction : float, default=0.1
    The share of the weight that "cvar" averages.""",
    "loss": """
loss : {"squared_error", "huber", "log_cosh"}, default="squared_error"
    For a residual ``r``: ``r^2 / 2``; the same up to ``epsilon`` and linear beyond;
    or ``log(cosh(r))``.
epsilon : float, default=1.35
    Where the Huber loss turns linear, in the units of y.""",
    "positive": """
positive : bool, default=False
    Whether to keep the coefficients non-negative.""",
    "line": """
coef_ : ndarray of shape (n_features,)
    The coefficients.
intercept_ : float
    The intercept.""",
    "global": """
risk_aversion_ : float
    The aversion that was used.
groups_, group_losses_ : ndarray
    After a fit with ``risk_groups``: the groups, and each one's mean training loss.
certified_global_ : bool
    Whether the fit is proven to be the global minimum. "variance" is not convex once
    ``risk_aversion * mean(l)`` passes 1/2. For "std" the limit is the deviation of ``l``. False
    then means a local minimum, which is often the global one too.""",
    "penalty": """
alpha : float, default=1e-4
    Strength of the penalty ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|_2^2 / 2)``
    on the coefficients, in the units of X. The intercept is not penalised.
l1_ratio : float, default=0.0
    Share of the L1 norm in the penalty. Above 0, coefficients can be exactly zero.
fit_intercept : bool, default=True
    Whether to fit an intercept.""",
    "solver": """
solver : {"auto", "sock", "nock"}, default="auto"
    "auto" chooses a method from the table and the objective. "sock" and "nock" take the paper's
    sampled Katyusha epochs wherever the problem allows. On a convex problem all reach the same
    optimum; see :doc:`/solver`.
tol : float, default=1e-8
    The fit stops when its estimate of the relative gap to the optimum is below this.
max_iter : int, default=1000
    The most epochs to run.
warm_start : bool, default=False
    Whether the last fit may serve as a start. That saves work on a similar problem. It never
    gives a worse answer or voids a guarantee, but may find a better local minimum.
random_state : int, RandomState, Generator or None, default=None
    Seeds the rows that are sampled.
verbose : int, default=0
    If positive, print a line after each epoch.""",
    "cap": """
confidence : float or None, default=0.95
    The probability, over the data, that the population's false-positive rate is within
    the cap. None meets the cap on the training data, and holds nothing out.
pos_label : label, default=None
    The class whose misses are minimised. By default, the last in sorted order.
calibration_size : "auto", int or float, default="auto"
    The number, or the share, of the negatives to hold out for the threshold. "auto"
    balances a tighter threshold against fewer negatives to train on.""",
    "certificate": """
certified_ : bool
    Whether the threshold carries the guarantee. With too few negatives it does not, a
    warning gives the number needed, and the cap is met on the training data.
certified_fpr_ : float
    The bound, at most ``max_fpr``, that holds with probability ``confidence``; or NaN.
n_calibration_ : int
    The number of held-out negatives that set the threshold.
classes_ : ndarray of shape (2,)
    The labels.
pos_label_ : label
    The positive one.""",
    "rates": """
- "demographic_parity": the rate of favourable predictions.
- "equal_opportunity": that rate among the rows of the favourable class.
- "equalized_odds": that rate among the rows of each class.""",
    "limit": """
bound : float or None, default=0.02
    The largest gap allowed between two groups. None leaves ``min_ratio`` alone in force.
min_ratio : float, default=None
    The least that the lowest rate over the highest may be: 0.8 for the four-fifths rule.
    A model that favours nobody is kept only if it is constant, and then counts as a ratio of 1.
pos_label : label, default=None
    The favourable class. By default, the last in sorted order.
confidence : float, default=None
    If set, rows are held out to certify that the limit holds on the population with this
    probability. They must have equal weights, and be independent draws, which a wrapper's
    ``groups`` can arrange; see :doc:`/guarantees`.
calibration_size : "auto", int or float, default="auto"
    The number, or the share, of the rows to hold out. "auto" takes half, or down to a tenth
    where that is ample.
sensitive_columns : int, str or list of them, default=None
    Columns of X that hold the groups, by position or name. They may be text, and are
    kept from the model. A whole number is a position, with a warning if it labels another
    column. If None, ``fit`` needs ``sensitive_features``.""",
    "gaps": """
classes_ : ndarray of shape (2,)
    The labels.
pos_label_ : label
    The favourable one.
groups_ : ndarray of shape (n_groups,) or (n_groups, n_sensitive)
    The groups. With several sensitive features, these are their intersections.
gap_, ratio_ : float
    What ``bound`` and ``min_ratio`` limit, on the rows that the decision was fitted to.
gaps_ : dict
    The gap for each constraint; NaN where it is undefined.
certified_ : bool
    Whether the limit holds on the population with probability ``confidence``. With too few
    rows it is False, a warning gives the number needed, and nothing is held out.
certified_gap_ : float
    A gap, at most ``bound``, that the population's is within with that probability; or NaN.
n_calibration_ : int
    The number of held-out rows that were tested.""",
    "run": """
objective_ : float
    The objective at the fit, penalty included.
converged_ : bool
    Whether the fit met ``tol``. If not, a ``ConvergenceWarning`` says why. Where the problem
    is not convex, this is of the last local solve, and a better model may exist.
n_iter_ : int
    The number of epochs. Rough solves for a starting point are not counted.
solver_ : {"sock", "nock"}
    "nock" if the last epoch had NoCK's proximal term, which "auto" adds when the strong
    convexity is negligible. ``method_`` says whether any step was sampled.
method_ : dict
    What ran. ``"metric"`` names the preconditioner of most epochs. ``"epochs"`` counts those of
    each kind: ``"sampled"``, ``"quasi_newton"``, ``"newton"`` and ``"interior_point"``.
lipschitz_, strong_convexity_ : float
    The largest and smallest curvature (``L`` and ``mu``) in the solver's metric. Both
    are 1 where the metric is the exact Hessian.
solver_params_ : dict
    The last epoch's length, momenta, steps and batch sizes.
history_ : dict of ndarray
    ``objective``, ``optimality``, ``oracle_calls`` and ``seconds`` after each epoch.
n_features_in_ : int
    The number of columns seen in ``fit``.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had string names.""",
}


def with_shared_docs(cls: _Class) -> _Class:
    """Replace each line ``{part}`` of a class's docstring with that part."""

    def expand(line: re.Match[str]) -> str:
        return textwrap.indent(_PARTS[line[2]].strip(), line[1])

    if cls.__doc__:
        cls.__doc__ = re.sub(r"(?m)^( *)\{(\w+)\}$", expand, inspect.cleandoc(cls.__doc__))
    return cls
