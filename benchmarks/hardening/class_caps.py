"""Caps on several classes, judged on the training rows."""

import ast

from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import sklearn_compose as sc
from benchmarks.hardening.problems import Problem
from benchmarks.hardening.verdicts import Verdict
from tests.support.class_caps import class_errors


def class_caps(problem: Problem) -> str:
    """A fit must meet its caps or certify them. A refusal must name caps that are then met."""
    rng, n_rows = problem.rng, len(problem.X)
    n_classes = min(int(rng.integers(2, 6)), n_rows)
    y, capped = problem.labels(n_classes), rng.permutation(n_classes)[: rng.integers(n_classes) + 1]
    caps = {int(label): float(rng.choice([0.05, 0.2, 0.5])) for label in capped}
    inner = [
        make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
        DecisionTreeClassifier(max_depth=4, random_state=0),
        KNeighborsClassifier(min(5, n_rows // 3)),
    ][rng.integers(3)]
    model = sc.NeymanPearsonMulticlassClassifier(
        inner, caps, confidence=0.8 if problem.chance(0.3) else None, random_state=0
    )
    try:
        model.fit(problem.X, y)
    except ValueError as error:
        if "conflict" not in str(error):
            raise
        if len(caps) == 1:
            raise Verdict("wrong", "a single cap can always be met") from error
        if "room: " not in str(error):
            return "refused"
        caps = ast.literal_eval(str(error).partition("room: ")[2][:-1])
        if model.confidence is not None:  # the advice is then for the classifier as it was fitted
            model.set_params(estimator=FrozenEstimator(model.estimator_), confidence=None)
        model.set_params(max_errors=caps).fit(problem.X, y)
    errors = class_errors(y, model.predict(problem.X))
    if model.certified_:
        return "unchecked"  # the population is not known
    return "optimal" if all(errors[label] <= cap for label, cap in caps.items()) else "wrong"
