"""Whether ``converged_`` can be believed on raw columns, under every metric.

Most tables are small, and are forced down a path that is meant for large ones. One in twenty is
large enough to take such a path by itself.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

import sklearn_compose as sc
from benchmarks.hardening.descent import Objective, descend
from benchmarks.hardening.problems import RISKS
from sklearn_compose.model_selection import risk_path
from tests.support.paths import forced
from tests.support.raw_columns import RawTable, raw_table, sparse_table
from tests.support.tables import unsorted

_REAL_SIZE = 20  # one problem in so many
_TAIL_PATHS = "screened", "one-hot tail"


class Shape(NamedTuple):
    """A path to force, and the tables that take it. Zero classes stand for a regression."""

    path: str
    n_rows: int
    width: int
    classes: tuple[int, ...]
    density: float = 1.0
    #: A fit that needs more warns, which is no false flag. Iterative epochs can take seconds.
    max_iter: int = 300
    #: The kind of `sparse_table`, if it is one.
    kind: str = ""


SMALL = {
    "exact": Shape("plain", 400, 10, (0, 2, 4)),
    "through the rows": Shape("iterative", 40, 60, (0, 2)),
    "iterative": Shape("iterative", 400, 24, (0, 2, 4), 0.3, 60),
    "sampled": Shape("sampled", 1500, 9, (0, 0, 2, 3)),
    "sampled steps": Shape("sampled, sampled steps", 1500, 9, (0, 0, 2, 3)),
    "structured classes": Shape("structured classes", 600, 10, (3, 5)),
    "structured columns": Shape("structured columns", 600, 12, (0, 2)),
    "structured steps": Shape("structured classes, sampled steps", 600, 10, (3, 5)),
    "screened": Shape("screened", 3000, 9, (0, 2)),
    "batched": Shape("batched", 1500, 9, (0, 2)),
}
LARGE = {
    "tall": Shape("plain", 60_000, 20, (0, 0, 2)),
    "wide": Shape("plain", 3000, 1550, (0, 2)),
    "many classes": Shape("plain", 15_000, 58, (7,)),
    "sparse": Shape("plain", 4000, 1200, (0, 2), 0.01, 60),
}


SPARSE = {
    "tf-idf": Shape("row steps", 2000, 48, (0, 2, 2, 4), 0.1, kind="tf-idf"),
    "counts": Shape("row steps", 2000, 48, (0, 2, 2, 4), 0.1, kind="counts"),
    "one-hot": Shape("row steps", 2000, 48, (0, 2, 2, 4), 0.1, kind="one-hot"),
    "one-hot tail": Shape("one-hot tail", 2000, 48, (0, 2), 0.1, 100, kind="one-hot"),
}
#: The seeds from here on are for the `SPARSE` tables.
FIRST_SPARSE = 2000


def attempt(seed: int) -> tuple[str, str, str]:
    """Return the kind of table, the outcome, and what was fitted."""
    turn, position = divmod(seed, _REAL_SIZE)
    shapes, index = (LARGE, turn) if position == _REAL_SIZE - 1 else (SMALL, seed + turn)
    if seed >= FIRST_SPARSE:
        shapes, index = SPARSE, seed
    name = list(shapes)[index % len(shapes)]
    rng, shape = np.random.default_rng([seed, 4]), shapes[name]
    sizes = shape.n_rows, shape.width, rng.choice(shape.classes)
    if shape.kind:
        table = sparse_table(rng, *sizes, shape.kind)
    else:
        table = raw_table(rng, *sizes, shape.density)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            with forced(shape.path):
                model, objective = _fit(rng, shape, table)
        except Exception as error:
            return f"raw, {name}", "wrong", repr(error)
        warned = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
        gap = _gap(model, objective, table) if model.converged_ else 0.0
    if model.converged_:
        outcome = "wrong" if gap > (1e-5 if objective.risk == "cvar" else 1e-7) else "optimal"
    else:
        outcome = "warned" if warned else "wrong"
    fitted = " ".join(repr(model).split())
    grouped = ", over groups" * (objective.groups is not None)
    return f"raw, {name}", outcome, f"{fitted} on {table.flaws}{grouped}: a gap of {gap:.1e}"


def _fit(rng: np.random.Generator, shape: Shape, table: RawTable) -> tuple[Any, Objective]:
    """Fit a random estimator. Return it, and what it should have minimised."""
    y, n_rows = table.y, len(table.y)
    X = unsorted(table.X) if shape.density < 1 else table.X
    alpha = float(rng.choice([1e-4, 1e-4, 1e-4, 1e-2, 1e-8, 0]))
    if alpha < 1e-4 and shape.n_rows < 4 * shape.width:  # there may be no minimum
        alpha = 1e-4
    l1_ratio = float(rng.choice([0, 0, 0, 0, 0.5, 1])) if shape.width < 100 else 0.0
    if shape.kind:  # whose methods are for a ridge alone
        alpha, l1_ratio = max(alpha, 1e-5), 0.0
    settings = {"alpha": alpha, "l1_ratio": l1_ratio, "max_iter": shape.max_iter, "random_state": 0}
    weights = rng.exponential(size=n_rows) if rng.random() < 0.2 else np.ones(n_rows)
    design = np.column_stack([table.X - _centre(table), np.ones(n_rows)])
    penalty = alpha * l1_ratio, alpha * (1 - l1_ratio)
    plain = Objective(design, y[:, None], weights / weights.sum(), None, *penalty)

    if y.dtype.kind == "f":
        huber = rng.random() < 0.2
        plain = replace(plain, epsilon=1.35 if huber else np.inf)
        settings["loss"] = "huber" if huber else "squared_error"
    elif y.max() > 1:
        plain = replace(plain, targets=np.eye(y.max() + 1)[y])
    elif shape.path not in ("batched", *_TAIL_PATHS) and rng.random() < 0.4:
        return _fit_constrained(rng, X, y, plain, settings)

    risk, aversion = _risk(rng, shape)
    if y.dtype.kind == "i":
        model = sc.RiskAverseClassifier(risk, risk_aversion=aversion, **settings)
    else:
        model = sc.RiskAverseRegressor(risk, risk_aversion=aversion, **settings)
    if shape.path == "batched":
        grid = aversion * np.linspace(0, 1, 5)
        model = risk_path(model, X, y, risk_aversions=grid, sample_weight=weights).estimators[3]
        return model, replace(plain, risk=risk, aversion=model.risk_aversion)
    groups = (
        rng.permutation(n_rows) % 5
        if shape.path not in _TAIL_PATHS and rng.random() < 0.15
        else None
    )
    model.fit(X, y, sample_weight=weights, risk_groups=groups)
    return model, replace(plain, risk=risk, aversion=aversion, groups=groups)


def _risk(rng: np.random.Generator, shape: Shape) -> tuple[str, float]:
    if shape.path == "batched":
        return "variance", float(rng.choice([0.1, 2]))
    if shape.path in _TAIL_PATHS:
        return str(rng.choice(["cvar", "cvar", "entropic"])), float(rng.choice([0.5, 1]))
    risks = RISKS if shape.width < 50 else RISKS[:3]  # a barrier takes minutes on the wide tables
    return str(rng.choice(["semideviation", *risks])), float(rng.choice([0, 0.1, 0.5, 0.5]))


def _fit_constrained(
    rng: np.random.Generator, X: Any, y: np.ndarray, plain: Objective, settings: dict[str, Any]
) -> tuple[Any, Objective]:
    if rng.random() < 0.5:
        model = sc.NeymanPearsonClassifier(0.2, surrogate="logistic", confidence=None, **settings)
        model.fit(X, y)
        # The optimum minimises the Lagrangian, which is a weighted log loss.
        weights = np.where(y, 1 / y.sum(), model.multiplier_ / np.sum(y == 0))
        total = weights.sum()
        return model, replace(
            plain, weights=weights / total, l1=plain.l1 / total, l2=plain.l2 / total
        )
    groups = rng.random(len(y)) < 0.3 + 0.4 * y
    model = sc.FairClassifier("covariance", bound=0.02, **settings)
    model.fit(X, y, sensitive_features=groups, sample_weight=plain.weights)
    return model, replace(plain, held=(plain.weights * (groups - plain.weights @ groups))[None])


def _centre(table: RawTable) -> np.ndarray:
    return np.median(table.X, axis=0)


def _at_its_level(
    objective: Objective, coef: np.ndarray, level: float
) -> tuple[Objective, np.ndarray]:
    """Undo a capped fit's last move of the intercept, and hold the negatives' loss at its level."""
    scores, negative = objective.scores(coef), objective.targets[:, 0] == 0

    def excess(shift: float) -> float:
        return objective.losses(scores + shift)[0][negative].mean() - level

    shift = optimize.brentq(excess, -1e15, 1e15, xtol=1e-14, maxiter=1000)
    slopes = objective.losses(scores + shift)[1][:, 0] * negative
    return replace(objective, held=slopes[None]), np.vstack([coef[:-1], coef[-1] + shift])


def _gap(model: Any, objective: Objective, table: RawTable) -> float:
    """Return by what share of the fit's objective a descent from its point has lowered it."""
    coef = np.atleast_2d(model.coef_).T
    intercept = model.intercept_ + _centre(table).astype(np.longdouble) @ coef
    coef = np.vstack([coef, intercept.astype(float)])
    if hasattr(model, "multiplier_"):
        objective, coef = _at_its_level(objective, coef, model.level_)
    ours = objective.value(coef)
    enough = (1 - 1e-3) * ours
    found = descend(objective, coef, enough)
    best, is_global = objective.value(found), getattr(model, "certified_global_", True)
    if (
        is_global
        and not objective.held.size
        and best > enough
        and not np.array_equal(table.X, table.mild)
    ):
        # A code's rows may be a barrier to any local search, which the mild table does not have.
        design = np.column_stack([table.mild - _centre(table), np.ones(len(table.y))])
        start = descend(replace(objective, design=design), coef)
        best = min(best, objective.value(descend(objective, start, enough)))
    # An objective near zero, as of separable classes, is as good as zero.
    return (ours - best) / max(ours, 1e-6)
