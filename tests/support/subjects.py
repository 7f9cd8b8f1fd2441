"""Every public estimator and tool, as a function from `Inputs` to an answer.

An answer is a dict of numbers and arrays, in the data's own order and coding, so that it is the
same in every form. To cover a new estimator, add an entry to `SUBJECTS`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.naive_bayes import GaussianNB

import sklearn_compose as sc
from sklearn_compose import engine, metrics, model_selection, plotting
from tests.support.forms import Data, Inputs

N_ROWS = 720  # the fewest at which a table of four columns can be screened
FEW_ROWS = 240  # for a subject that has no path to force
SOLVER = {"tol": 1e-11, "random_state": 0}
#: Mild enough that every objective has one minimum.
AVERSIONS = {"variance": 0.05, "std": 0.2, "semideviation": 0.5, "entropic": 0.1, "cvar": 0.5}


class Subject(NamedTuple):
    """A call whose answer must not depend on the form of its data."""

    ask: Callable[[Inputs], dict]
    data: Data
    #: What the call has that a transformation can change: "columns", "predict" (a second table),
    #: "step" (it takes a pipeline), "classes", "groups", "weights", "dates", "dask" (it takes
    #: Dask arrays) and "named arguments" (they name columns, which a plain pipeline can hide).
    has: set[str]
    #: The paths that it takes when they are forced.
    paths: tuple[str, ...] = ()
    #: Whether it differs from another subject only in its risk or constraint.
    is_variant: bool = False
    #: Whether it finds a local minimum, which may be another on another path.
    is_local: bool = False

    def answer(self, form):
        n_rows = N_ROWS if self.paths else FEW_ROWS
        data = Data(*(None if values is None else values[:n_rows] for values in self.data))
        return self.ask(Inputs(data, form))


def _datasets():
    rng = np.random.default_rng(0)
    groups, weights = rng.choice(3, N_ROWS, p=[0.5, 0.3, 0.2]), rng.uniform(0.5, 2, N_ROWS)
    base = rng.normal(size=(N_ROWS, 4)) + np.outer(groups, [0.6, 0, 0, 0])
    y = base @ [1, -0.7, 0.4, 0.2] + rng.normal(size=N_ROWS) * (0.7 + 0.2 * groups)
    X, two_classes = base * [1, 30, 0.1, 2] + [0, 100, 0, -3], (y > 0.6).astype(int)
    # The third asset is by far the best, so that a limit on the wrong asset shows.
    returns = rng.normal(0, 0.01, (N_ROWS, 4)) + np.array([0.0005, 0.001, 0.006, 0.002])
    return (
        Data(X, y, weights, groups),
        Data(X, two_classes, weights, groups),
        Data(X, np.digitize(y, [-0.3, 1]), weights, groups),
        Data(np.column_stack([X[:, :3], groups > 0]), two_classes, weights),
        Data(returns, None, weights),
    )


NUMBERS, TWO_CLASSES, THREE_CLASSES, GROUP_IN_X, RETURNS = _datasets()


def _mostly_zero(data):
    """Keep a raw column, and turn two others into a category's levels and into counts."""
    X = data.X
    levels = np.eye(8)[np.digitize(X[:, 0], np.linspace(-1, 1.5, 7))]
    counts = np.floor(np.maximum(np.outer(X[:, 3] + 3, [-0.7, 0.7]), 0))
    return data._replace(X=np.column_stack([counts, levels, X[:, 1]]))


class Positional(GaussianNB):
    """A classifier that ignores column names, so that a wrapper must check them itself."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(_unnamed(X), y, sample_weight)

    def predict(self, X):
        return super().predict(_unnamed(X))

    def predict_log_proba(self, X):
        return super().predict_log_proba(_unnamed(X))


def _unnamed(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X, float)


# Models, as functions of the inputs, since their arguments name columns and classes.


def mean_variance(inputs):
    return sc.MeanVarianceRegressor(AVERSIONS["variance"], **SOLVER)


def regressor(inputs, risk="cvar"):
    return sc.RiskAverseRegressor(risk, risk_aversion=AVERSIONS[risk], **SOLVER)


def classifier(inputs, risk="semideviation"):
    weights = {inputs.label(0): 1.5}
    return sc.RiskAverseClassifier(
        risk, risk_aversion=AVERSIONS[risk], class_weight=weights, alpha=1e-3, **SOLVER
    )


def portfolio(inputs, risk="variance"):
    return sc.MeanVariancePortfolio(
        {"variance": 10, "entropic": 20}.get(risk, 0.5),
        risk=risk,
        bounds=inputs.by_column({2: (0, 0.3), 0: (0.05, 1)}),
        limits=[([inputs.column(2), inputs.column(3)], None, 0.55)],
        previous_weights=inputs.by_column({0: 0.7, 1: 0.3}),
        transaction_cost=inputs.by_column({0: 1e-4, 1: 2e-4, 2: 3e-4, 3: 5e-5}),
        **SOLVER,
    )


def best_ratio(inputs, risk):
    bounds = inputs.by_column({2: (0, 0.6)})
    return sc.MeanVariancePortfolio("max_ratio", risk=risk, bounds=bounds, **SOLVER)


def capped(inputs, surrogate="logistic"):
    return sc.NeymanPearsonClassifier(0.1, pos_label=inputs.label(1), surrogate=surrogate, **SOLVER)


def capped_wrapper(inputs):
    return sc.NeymanPearsonThresholdClassifier(
        Positional(), max_fpr=0.1, pos_label=inputs.label(1), random_state=0
    )


def capped_classes(inputs, confidence=0.8):
    return sc.NeymanPearsonMulticlassClassifier(
        Positional(),
        {inputs.label(0): 0.45, inputs.label(2): 0.35},
        confidence=confidence,
        class_weight={inputs.label(1): 1.5},
        random_state=0,
    )


def quantile(inputs, confidence=None):
    return sc.QuantileRegressor(0.8, confidence=confidence, alpha=1e-2, **SOLVER)


def precise(inputs):
    return sc.PrecisionThresholdClassifier(
        Positional(), min_precision=0.8, confidence=0.8, pos_label=inputs.label(1), random_state=0
    )


def _fairness(inputs, settings):
    in_X = {"sensitive_columns": [inputs.column(3)]} if inputs.groups is None else {}
    return {"bound": 0.1, "pos_label": inputs.label(1)} | in_X | settings


def fair(inputs, **settings):
    return sc.FairClassifier(**_fairness(inputs, settings), **SOLVER)


def fair_wrapper(inputs, **settings):
    return sc.FairThresholdClassifier(
        Positional(), **_fairness(inputs, settings), cv=2, random_state=0
    )


# Calls.

_REPORTS = "objective_", "converged_", "certified_", "certified_fpr_", "certified_gap_", "gap_"


def predictions(inputs, model):
    """Return what a fitted model or pipeline says of the new rows."""
    found = model.predict(inputs.X_new)
    if not is_classifier(model):
        return {"predictions": np.asarray(found)}
    answer = {"predictions": inputs.class_codes(found)}
    codes = inputs.class_codes(model.classes_)
    if hasattr(model, "predict_proba"):
        answer["probabilities"] = np.asarray(model.predict_proba(inputs.X_new))[:, codes.argsort()]
    return answer | {"classes": np.sort(codes)}


def _metadata(inputs, groups_as, weighted=True):
    params = {"sample_weight": inputs.weights} if weighted else {}
    return params | ({groups_as: inputs.groups} if groups_as else {})


def fit(make, inputs, groups_as=None, weighted=True):
    outer, model = inputs.fit(make(inputs), **_metadata(inputs, groups_as, weighted))
    reports = {name: getattr(model, name, np.nan) for name in _REPORTS}
    answer = {name: value for name, value in reports.items() if not np.isnan(value)}
    if hasattr(model, "weights_"):
        answer["weights_"] = inputs.in_column_order(model.weights_)
    if groups_as:
        codes = inputs.group_codes(model.groups_)
        answer["groups_"] = np.sort(codes)
        if groups_as == "risk_groups":
            answer["group_losses_"] = model.group_losses_[codes.argsort()]
    return answer | predictions(inputs, outer)


def _grid(model):
    return model.risk_aversion * np.array([0.1, 0.4, 0.7, 1])  # four points can be batched


def search(make, inputs, groups_as=None):
    model = make(inputs)
    found = model_selection.RiskAversionCV(
        inputs.behind_step(model), risk_aversions=_grid(model), cv=inputs.splits(2)
    ).fit(inputs.X, inputs.y, **inputs.routed(model, **_metadata(inputs, groups_as)))
    scores = {name: found.cv_results_[name] for name in ("mean_test_score", "mean_test_loss")}
    return scores | {"best_index_": found.best_index_} | predictions(inputs, found)


def path(make, inputs, groups_as=None):
    model = make(inputs)
    found = model_selection.risk_path(
        inputs.behind_step(model),
        inputs.X,
        inputs.y,
        risk_aversions=_grid(model),
        **_metadata(inputs, groups_as),
    )
    answer = {name: found[name] for name in ("objectives", "means", "risks")}
    return answer | predictions(inputs, found.estimators[-1])


def _trial_arguments(make, inputs):
    """The weights are for fitting only, so the wild rows are kept out of the test rows."""
    model = make(inputs)
    return {
        "estimators": {"model": inputs.behind_step(model)},
        "X": inputs.X,
        "y": inputs.y,
        "n_trials": 2,
        "cv": [(train, test[inputs.rows[test] >= 0]) for train, test in inputs.splits(2)],
        "params": inputs.routed(model, sample_weight=inputs.weights),
    }


def trials(make, inputs):
    found = model_selection.run_trials(**_trial_arguments(make, inputs))
    return {"scores": found.results["test_score"]}


def walk(inputs):
    found = model_selection.walk_forward(inputs.behind_step(portfolio(inputs)), inputs.dated, cv=2)
    answer = {name: np.asarray(found[name]) for name in ("returns", "turnover", "costs")}
    return answer | {"weights": inputs.in_column_order(found.weights)}


def tuned_walk(inputs):
    tuned = model_selection.RiskAversionCV(
        sc.MeanVariancePortfolio(**SOLVER), risk_aversions=[1, 100], alphas=[0], cv=2
    )
    found = model_selection.walk_forward(tuned, inputs.dated, cv=2)
    return {"daily_weights": inputs.in_column_order(found.daily_weights)}


def risk_score(make, inputs, groups_as=None):
    model, _ = inputs.fit(make(inputs), sample_weight=inputs.weights)
    params = _metadata(inputs, groups_as)
    scorers = {risk: metrics.make_risk_scorer(risk, risk_aversion=0.5) for risk in AVERSIONS}
    answer = {risk: score(model, inputs.X, inputs.y, **params) for risk, score in scorers.items()}
    return answer | {
        "score": model.score(inputs.X, inputs.y, sample_weight=inputs.weights),
        "new rows": scorers["cvar"](model, inputs.X_new, inputs.y_new),
    }


def _metric_arguments(inputs):
    codes = (inputs.data.X[:, 0] > 0.5).astype(int)[inputs.rows]
    return {
        "y_true": inputs.y,
        "y_pred": inputs.vector(inputs.form.classes(codes)),
        "pos_label": inputs.label(1),
        "sample_weight": inputs.weights,
    }


def fairness_gaps(inputs):
    gap = partial(
        metrics.fairness_gap, **_metric_arguments(inputs), sensitive_features=inputs.groups
    )
    constraints = "demographic_parity", "equal_opportunity", "equalized_odds"
    return {name: [gap(constraint=name), gap(constraint=name, ratio=True)] for name in constraints}


def capped_score(inputs):
    return {"score": metrics.neyman_pearson_score(**_metric_arguments(inputs))}


def capped_classes_score(inputs):
    arguments = _metric_arguments(inputs) | {"pos_label": None}
    caps = {inputs.label(0): 0.1, inputs.label(2): 0.3}
    return {"score": metrics.neyman_pearson_score(**arguments, max_errors=caps)}


def risk_frontier(inputs):
    display = plotting.RiskFrontierDisplay.from_estimator(
        inputs.behind_step(mean_variance(inputs)),
        inputs.X,
        inputs.y,
        X_test=inputs.X_new,
        y_test=inputs.y_new,
        n_points=4,
        risk_groups_test=inputs.groups_new,
        **_metadata(inputs, "risk_groups"),
        ax=_axes(),
    )
    return _attributes(display, "risk_aversions", "means", "risks", "test_means", "test_risks")


def fairness_frontier(inputs):
    display = plotting.FairnessFrontierDisplay.from_estimator(
        inputs.behind_step(fair(inputs)),
        inputs.X,
        inputs.y,
        sensitive_features=inputs.groups,
        X_test=inputs.X_new,
        y_test=inputs.y_new,
        sensitive_features_test=inputs.groups_new,
        bounds=[1.0],  # which needs no search
        ax=_axes(),
    )
    return _attributes(display, "gaps", "accuracies", "test_gaps", "test_accuracies")


def roc_curve(inputs):
    model, _ = inputs.fit(capped_wrapper(inputs))
    display = plotting.NeymanPearsonROCDisplay.from_estimator(
        model, inputs.X_new, inputs.y_new, ax=_axes()
    )
    return _attributes(display, "fpr", "tpr", "point", "n_negatives")


def convergence(inputs):
    model, _ = inputs.fit(mean_variance(inputs), sample_weight=inputs.weights)
    display = plotting.ConvergenceDisplay.from_estimator(model, ax=_axes())
    return {"last objective": display.history["objective"][-1]}


def trials_plot(inputs):
    arguments = _trial_arguments(mean_variance, inputs)
    display = plotting.TrialsDisplay.from_estimator(**arguments, ax=_axes())
    return {"scores": display.trials.results["test_score"]}


def wealth(inputs):
    model = inputs.behind_step(portfolio(inputs))
    display = plotting.WalkForwardDisplay.from_estimator(model, inputs.dated, cv=2, ax=_axes())
    return {"wealth": np.asarray(display.lines_[0].get_ydata())}


def _axes():
    return Figure().add_subplot()


def _attributes(display, *names):
    return {name: getattr(display, name) for name in names}


def least_squares(inputs):
    """The user's functions read the table, so ``minimize`` sees only its start and its bounds."""
    A, y = inputs.data.X[:, inputs.order], inputs.data.y
    level = engine.Level(
        len(A),
        value=lambda x, rows: np.mean((A[rows] @ x - y[rows]) ** 2) / 2,
        vjp=lambda x, rows, slope: slope * (A[rows] @ x - y[rows]) @ A[rows] / len(rows),
    )
    upper = np.array([0.5, 9, 9, 9])[inputs.order]
    bounds = inputs.vector(-upper), inputs.vector(upper)
    found = engine.minimize([level], inputs.vector(np.zeros(4)), bounds=bounds, **SOLVER)
    return {"x": inputs.in_column_order(found.x), "converged": found.converged}


# The table.

_MODEL = {"columns", "predict", "step"}
_REGRESSION = _MODEL | {"weights"}
_CLASSIFICATION = _REGRESSION | {"classes"}
_PORTFOLIO = _REGRESSION | {"named arguments"}
_FAIRNESS = _CLASSIFICATION | {"groups"}
_WALK = {"columns", "step", "dates"}
_SAMPLED = ("sampled",)  # a sampled table is large too
_BOTH_EPOCHS = *_SAMPLED, "sampled, sampled steps"
_STRUCTURED_COLUMNS = "structured columns", "structured columns, sampled steps"
_STRUCTURED_CLASSES = "structured classes", "structured classes, sampled steps"
_ALL_METRICS = *_BOTH_EPOCHS, *_STRUCTURED_COLUMNS
_ALL_SWEEPS = "large", "compiled", *_ALL_METRICS


def _with_trades(paths):
    """Leave out the structured metric and sampled steps, which costs and limits rule out."""
    return tuple(path for path in paths if path not in _STRUCTURED_COLUMNS and "steps" not in path)


def _each_risk(name, make, data, has, main, with_groups=True):
    """Return a subject for each risk, over rows and over groups."""
    subjects = {}
    for risk in AVERSIONS:
        ask = partial(fit, partial(make, risk=risk))
        paths, grouped_paths = _ALL_SWEEPS if risk == main else _ALL_METRICS, _BOTH_EPOCHS
        if risk == "cvar":  # a barrier needs exact steps
            paths, grouped_paths = ("sampled", "structured columns", "screened"), _SAMPLED
        if make is portfolio:  # whose tail risks never sample
            paths = ("large", "screened") if risk in ("cvar", "entropic") else _with_trades(paths)
        subjects[f"{name}: {risk}"] = Subject(ask, data, has | {"dask"}, paths, risk != main)
        if with_groups:
            subjects[f"{name}: {risk}, groups"] = Subject(
                partial(ask, groups_as="risk_groups"), data, has | {"groups"}, grouped_paths, True
            )
    return subjects


def _fair_models(name, make, main, paths):
    """Return a subject for each kind of limit, and one whose groups are a column of X.

    A bound on rates takes a slow search. So the ``main`` settings, which meet the transformations
    one at a time, need none; ``gap_`` still shows how the groups were read.
    """
    settings = {
        "no search": main,
        "demographic parity": {},
        # The search is not convex. At 0.1 it magnifies rounding errors on this table, by 1e10.
        "equalized odds": {"constraint": "equalized_odds", "bound": 0.03},
        "ratio": {"bound": None, "min_ratio": 0.8},
        "certified": {"bound": 0.3, "confidence": 0.8},
    }
    ask = partial(fit, groups_as="sensitive_features")
    subjects = {
        f"{name}: {kind}": Subject(
            partial(ask, partial(make, **values), weighted=kind != "certified"),
            TWO_CLASSES,
            _FAIRNESS - ({"weights"} if kind == "certified" else set()),
            paths if values is main else (),
            is_variant=values is not main,
        )
        for kind, values in settings.items()
    }
    ask, has = partial(fit, partial(make, bound=1.0)), _CLASSIFICATION | {"named arguments"}
    return subjects | {f"{name}: sensitive column": Subject(ask, GROUP_IN_X, has)}


def _each_model(name, ask, paths, regression_paths=()):
    """Return a subject for each kind of model that a tool takes."""
    has = _REGRESSION | {"groups"}
    grouped = partial(ask, mean_variance, groups_as="risk_groups")
    return {
        f"{name}: regressor": Subject(
            partial(ask, mean_variance), NUMBERS, _REGRESSION, paths + regression_paths
        ),
        f"{name}: groups": Subject(grouped, NUMBERS, has, paths, True),
        f"{name}: entropic": Subject(
            partial(ask, partial(regressor, risk="entropic")), NUMBERS, _REGRESSION, paths, True
        ),
        f"{name}: classifier": Subject(
            partial(ask, partial(classifier, risk="variance")),
            THREE_CLASSES,
            _CLASSIFICATION,
            paths,
            True,
        ),
        f"{name}: portfolio": Subject(partial(ask, portfolio), RETURNS, _PORTFOLIO, paths, True),
    }


def _sparse_tables():
    """Return a subject for each kind of model that has a method of its own on a sparse table."""
    two, three, numbers = map(_mostly_zero, (TWO_CLASSES, THREE_CLASSES, NUMBERS))
    by_groups = partial(fit, classifier, groups_as="risk_groups")
    covariance = partial(fair, constraint="covariance")
    calls = {
        "MeanVarianceRegressor: sparse": (partial(fit, mean_variance), numbers, _REGRESSION),
        "RiskAverseClassifier: sparse": (partial(fit, classifier), three, _CLASSIFICATION),
        "RiskAverseClassifier: sparse, groups": (by_groups, two, _FAIRNESS),
        "NeymanPearsonClassifier: sparse": (
            partial(fit, capped, weighted=False),
            two,
            _MODEL | {"classes"},
        ),
        "FairClassifier: sparse": (
            partial(fit, covariance, groups_as="sensitive_features"),
            two,
            _FAIRNESS,
        ),
        "RiskAversionCV: sparse": (partial(search, classifier), two, _CLASSIFICATION),
        "risk_path: sparse": (partial(path, mean_variance), numbers, _REGRESSION),
    }
    subjects = {name: Subject(*call, ("row steps",), True) for name, call in calls.items()}
    tail = Subject(partial(fit, regressor), numbers, _REGRESSION, ("one-hot tail",), True)
    return subjects | {"RiskAverseRegressor: sparse, cvar": tail}


#: Each name begins with that of the public class or function.
SUBJECTS = {
    "MeanVarianceRegressor": Subject(
        partial(fit, mean_variance), NUMBERS, _REGRESSION | {"dask"}, (*_ALL_SWEEPS, "iterative")
    ),
    "MeanVarianceRegressor: groups": Subject(
        partial(fit, mean_variance, groups_as="risk_groups"),
        NUMBERS,
        _REGRESSION | {"groups"},
        _ALL_SWEEPS,
    ),
    **_each_risk("RiskAverseRegressor", regressor, NUMBERS, _REGRESSION, "std"),
    **_each_risk("RiskAverseClassifier", classifier, TWO_CLASSES, _CLASSIFICATION, "variance"),
    "RiskAverseClassifier: three classes": Subject(
        partial(fit, partial(classifier, risk="std")),
        THREE_CLASSES,
        _CLASSIFICATION,
        (*_BOTH_EPOCHS, *_STRUCTURED_CLASSES, "iterative"),
        True,
    ),
    **{
        f"RiskAverseClassifier: three classes, {risk}{', groups' * bool(groups)}": Subject(
            partial(fit, partial(classifier, risk=risk), groups_as=groups),
            THREE_CLASSES,
            _FAIRNESS if groups else _CLASSIFICATION,
            _STRUCTURED_CLASSES[: 1 if risk == "cvar" else 2],
            True,
        )
        for risk, groups in [("cvar", None), ("entropic", None), ("semideviation", "risk_groups")]
    },
    **_each_risk("MeanVariancePortfolio", portfolio, RETURNS, _PORTFOLIO, "variance", False),
    **{
        f"MeanVariancePortfolio: max_ratio, {risk}": Subject(
            partial(fit, partial(best_ratio, risk=risk)), RETURNS, _PORTFOLIO, is_variant=True
        )
        for risk in ("variance", "cvar")
    },
    "NeymanPearsonClassifier: logistic": Subject(
        partial(fit, capped, weighted=False), TWO_CLASSES, _MODEL | {"classes"}, _ALL_SWEEPS
    ),
    "NeymanPearsonClassifier: sigmoid": Subject(
        partial(fit, partial(capped, surrogate="sigmoid"), weighted=False),
        TWO_CLASSES,
        _MODEL | {"classes"},
        _SAMPLED,
        is_variant=True,
        is_local=True,
    ),
    "NeymanPearsonThresholdClassifier": Subject(
        partial(fit, capped_wrapper), TWO_CLASSES, _CLASSIFICATION
    ),
    "PrecisionThresholdClassifier": Subject(partial(fit, precise), TWO_CLASSES, _CLASSIFICATION),
    "QuantileRegressor": Subject(
        partial(fit, quantile), NUMBERS, _REGRESSION | {"dask"}, ("large", "screened", "iterative")
    ),
    "QuantileRegressor: certified": Subject(
        partial(fit, partial(quantile, confidence=0.9)),
        NUMBERS._replace(weights=np.ones(N_ROWS)),
        _REGRESSION | {"dask"},
    ),
    "NeymanPearsonMulticlassClassifier": Subject(
        partial(fit, capped_classes), THREE_CLASSES, _CLASSIFICATION
    ),
    "NeymanPearsonMulticlassClassifier: no certificate": Subject(
        partial(fit, partial(capped_classes, confidence=None)),
        THREE_CLASSES,
        _CLASSIFICATION,
        is_variant=True,
    ),
    **_fair_models("FairClassifier", fair, {"constraint": "covariance"}, _ALL_SWEEPS),
    **_fair_models("FairThresholdClassifier", fair_wrapper, {"bound": 1.0}, ()),
    **_sparse_tables(),
    **_each_model("RiskAversionCV", search, _SAMPLED, ("batched",)),
    **_each_model("risk_path", path, _SAMPLED, ("batched", "compiled")),
    **_each_model("make_risk_scorer", risk_score, ("large",)),
    "run_trials": Subject(
        partial(trials, mean_variance), NUMBERS, _REGRESSION - {"predict"}, _SAMPLED
    ),
    "run_trials: classifier": Subject(
        partial(trials, classifier), THREE_CLASSES, _CLASSIFICATION - {"predict"}, (), True
    ),
    "walk_forward": Subject(walk, RETURNS, _WALK, _with_trades(_ALL_SWEEPS)),
    "walk_forward: search": Subject(tuned_walk, RETURNS, _WALK - {"step"}, is_variant=True),
    "fairness_gap": Subject(fairness_gaps, TWO_CLASSES, {"classes", "groups", "weights"}),
    "neyman_pearson_score": Subject(capped_score, TWO_CLASSES, {"classes", "weights"}),
    "neyman_pearson_score: max_errors": Subject(
        capped_classes_score, THREE_CLASSES, {"classes", "weights"}
    ),
    "RiskFrontierDisplay": Subject(risk_frontier, NUMBERS, _REGRESSION | {"groups"}, ("large",)),
    "FairnessFrontierDisplay": Subject(fairness_frontier, TWO_CLASSES, _FAIRNESS - {"weights"}),
    "NeymanPearsonROCDisplay": Subject(roc_curve, TWO_CLASSES, _MODEL | {"classes"}),
    "ConvergenceDisplay": Subject(convergence, NUMBERS, _REGRESSION - {"predict"}, ("sampled",)),
    "TrialsDisplay": Subject(trials_plot, NUMBERS, _REGRESSION - {"predict"}),
    "WalkForwardDisplay": Subject(wealth, RETURNS, _WALK),
    "minimize": Subject(least_squares, NUMBERS, {"columns"}),
}

#: The public names that take no table from the user.
NOT_SUBJECTS = {
    "Level",
    "Result",
    "Status",
    "TrialResults",
    "check_gradient",
    "make_correlated_returns",
}
