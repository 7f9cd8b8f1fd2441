"""What the fair classifiers share: their groups, their limit and their certificate."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import warn
from sklearn_compose.certificates import population_gap
from sklearn_compose.certificates.fairness_gap import RATE_CONSTRAINTS, Parity, ParityLimit
from sklearn_compose.certificates.held_out import check_certificate
from sklearn_compose.certificates.population_gap import GapTest
from sklearn_compose.estimators.classifier_base import BinaryClassifierMixin
from sklearn_compose.inputs.columns import column_labels
from sklearn_compose.inputs.features import as_table, fitted_columns, take_columns
from sklearn_compose.inputs.groups import column_positions, sensitive_groups
from sklearn_compose.inputs.labels import encode_classes, positive_index, require_weighted_classes
from sklearn_compose.inputs.targets import check_target, check_weights, collected
from sklearn_compose.training.fair.goals import Goal
from sklearn_compose.training.fair.rounds import cautious_sequence

_NEARLY_ALL = 0.99  # a model that gives one class to this share of the rows is all but constant
_NOTICEABLE = 0.01  # a loss of accuracy that is more than a few rows changing sides


class FairMixin(BinaryClassifierMixin):
    """The steps of a fair fit, around a model that the subclass supplies."""

    constraint: str
    bound: float | None
    sensitive_columns: Any
    n_features_in_: int
    # A pickle of 0.1.0 has none of these.
    min_ratio: float | None = None
    pos_label: Any = None
    confidence: float | None = None
    calibration_size: Any = "auto"

    _constraints: tuple[str, ...] = tuple(RATE_CONSTRAINTS)

    @property
    def _limit(self) -> ParityLimit:
        return ParityLimit(self.bound, self.min_ratio)

    def _check_limit(self) -> None:
        check_choice("constraint", self.constraint, self._constraints)
        if self.bound is not None or self.min_ratio is None:
            check_number("bound, unless min_ratio is set,", self.bound)
        if self.min_ratio is not None:
            check_number("min_ratio", self.min_ratio, 0, 1, ends="(]")
        check_certificate(self.confidence, self.calibration_size)
        if self.confidence is not None and (self.bound == 0 or self.min_ratio == 1):
            raise ValueError(f"No sample can certify {self._limit}. Loosen it, or drop confidence.")
        for name in ("min_ratio", "confidence"):
            if self.constraint not in RATE_CONSTRAINTS and getattr(self, name) is not None:
                raise ValueError(f"{name} needs a constraint on rates; got {self.constraint!r}.")

    def _set_apart(self, table: Any, features: Any) -> tuple[Any, dict[str, Any]]:
        """Return the columns that the model may read, and the groups under their keyword."""
        if (features is None) == (self.sensitive_columns is None):
            raise ValueError(
                f"{type(self).__name__} needs its groups from exactly one place: pass "
                "sensitive_features to fit, or set sensitive_columns."
            )
        self._sensitive: Indices = np.zeros(0, np.intp)
        if features is not None:
            return table, {"sensitive_features": features}
        names = column_labels(table) or []
        self._sensitive = column_positions(self.sensitive_columns, table.shape[1], names)
        return self._blind(table), {"sensitive_columns": take_columns(table, self._sensitive)}

    def _blind(self, table: Any) -> Any:
        return take_columns(table, self._model_columns())

    def _model_columns(self) -> Indices:
        """Return the columns of X that the model may read."""
        return np.delete(np.arange(self.n_features_in_), self._sensitive)

    def _parity(self, y: Any, sample_weight: Any, features: Any) -> Parity:
        """Set the classes and groups, and check that each group has the rates to be compared."""
        self.classes_, labels = encode_classes(check_target(y, numeric=False), binary=True)
        favourable = positive_index(self.classes_, self.pos_label)
        self.pos_label_ = self.classes_[favourable]
        weights = check_weights(collected(sample_weight), len(labels))
        require_weighted_classes(self.classes_, labels, weights)
        name = "sensitive_features" if self.sensitive_columns is None else "sensitive_columns"
        self.groups_, codes = sensitive_groups(collected(features), weights, name)
        parity = Parity(self.constraint, 2 * codes + labels, weights, len(self.groups_), favourable)
        if self.constraint in RATE_CONSTRAINTS:
            parity.require_rates(self.groups_, self.classes_)
        return parity

    def _hold_out(
        self, parity: Parity, rng: np.random.Generator, clusters: Indices | None = None
    ) -> tuple[Mask, GapTest | None]:
        """Return the rows that training must not see, and the test on them, in their order.

        ``clusters`` numbers the sets of dependent rows, which are held out whole. Where nothing
        can be certified, no row is marked and there is no test.
        """
        nothing = np.zeros(len(parity.cells), bool), None
        if self.confidence is None:
            return nothing
        candidates = population_gap.candidates(parity, clusters, rng)
        needed = population_gap.rows_needed(self._limit, self.confidence)
        share = self._held_out_share(parity, candidates.rows, needed)
        withheld, tested = candidates.hold_out((share * candidates.counts).astype(np.intp), rng)

        counted = replace(parity, cells=parity.cells[withheld], weights=1.0 * tested[withheld])
        test = GapTest(counted, self._limit, self.confidence)
        left = replace(parity, weights=parity.weights * ~withheld)
        if test.has_enough_rows and left.masses.any(axis=0).all() and left.sizes.all():
            return withheld, test
        fewest = counted.sizes.min()
        comparison, group = np.unravel_index(counted.sizes.argmin(), counted.sizes.shape)
        labels = self.classes_[parity.among[comparison] > 0].tolist()
        kind = "rows" if len(labels) > 1 else f"rows of class {labels[0]!r}"
        warn(
            f"Certifying {self._limit} with confidence={self.confidence} needs {needed:,} held-out "
            f"{kind} in each group, but group {self.groups_.tolist()[group]!r} has "
            f"{fewest:,.0f} when {share:.0%} are held out. The limit is met on the training data "
            f"only, and certified_ is False.{candidates.advice_on_groups(needed / max(fewest, 1))}",
            cause="too few rows",
        )
        return nothing

    def _held_out_share(self, parity: Parity, candidates: Indices, needed: int) -> float:
        """Return ``calibration_size`` as a share, if the rows are of equal weight."""
        size = self.calibration_size
        weights = parity.weights[parity.weights > 0]
        if weights.min() != weights.max():
            raise ValueError(
                "confidence counts each held-out row once, so it cannot certify rates under "
                "unequal sample_weight. Drop one of the two; a class_weight can stay."
            )
        if size == "auto":
            pool = replace(parity, cells=parity.cells[candidates], weights=np.ones(len(candidates)))
            return population_gap.default_share(pool.sizes.min(), needed)
        if isinstance(size, Integral) and int(size) >= len(weights):
            raise ValueError(
                f"calibration_size asks for {size} of {len(weights)} rows, and leaves none to "
                "train on."
            )
        return int(size) / len(weights) if isinstance(size, Integral) else size

    def _set_certificate(self, test: GapTest | None = None, gap: float = math.nan) -> None:
        self.n_calibration_ = 0 if test is None else int(test.parity.weights.sum())
        self.certified_ = test is not None
        self.certified_gap_ = gap

    def _certify(
        self, goal: Goal, x: Array, test: GapTest, sizes: Array, score: Callable[[Array], Array]
    ) -> tuple[Array, float]:
        """Return the best model up to the fit ``x`` that the test certifies, and its objective.

        ``sizes`` counts the held-out rows behind each of the goal's rates, and ``score`` gives a
        model's scores on those rows.
        """
        sequence = cautious_sequence(goal, self._limit, x, sizes)
        passed, gap = test.run([model for model, _ in sequence[1:]], score)
        self._set_certificate(test, gap)
        return sequence[passed]

    def _report_gaps(
        self, parity: Parity, weights: Array, scores: Array, unconstrained: Callable[[], Array]
    ) -> None:
        """Set the gaps of the training ``scores``. ``weights`` are the rows' in the objective."""
        self.gaps_ = {k: replace(parity, constraint=k).gap(scores) for k in self._constraints}
        self.gap_ = self.gaps_[self.constraint]
        self._accuracy = float(parity.weights @ ((scores > 0) == parity.labels))  # beside that gap
        self.ratio_ = parity.ratio(scores) if self.constraint in RATE_CONSTRAINTS else math.nan
        self._warn_if_ruined(weights, parity.labels == 1, scores, unconstrained)

    def _warn_if_ruined(
        self, weights: Array, positive: Mask, scores: Array, unconstrained: Callable[[], Array]
    ) -> None:
        """Warn of a model that the bound has ruined, or that predicts a single class.

        Where the ``unconstrained`` scores are poor too, a fault is seldom the bound's. But a
        certified model that is less accurate than a constant is always reported.
        """
        majority = max(float(weights @ positive), float(weights @ ~positive))

        def accuracy(scores: Array) -> float:
            return float(weights @ ((scores > 0) == positive))

        def one_class(scores: Array) -> str | None:
            shares = [weights @ (scores <= 0), weights @ (scores > 0)]
            label = self.classes_.tolist()[np.argmax(shares)]
            if min(shares) == 0:
                return f"predicts only one class, {label!r}, on the training data"
            if max(shares) > _NEARLY_ALL:
                return f"predicts one class, {label!r}, for {max(shares):.1%} of the training rows"
            return None

        def inaccuracy(scores: Array) -> str | None:
            own = accuracy(scores)
            if own < majority - 1e-12:
                return f"has an accuracy of {own:.3f}, below the majority's {majority:.3f}"
            return None

        found = one_class(scores) or inaccuracy(scores)
        if not found:
            return
        more_rows = "certify it on more rows, " if self.certified_ else ""
        remedy = f"Loosen the bound, {more_rows}or merge small groups."
        free = unconstrained()
        if not (one_class(free) or inaccuracy(free)):
            advice = f"Without the bound it does not. {remedy}"
        elif accuracy(scores) < min(majority, accuracy(free)) - _NOTICEABLE:
            found = inaccuracy(scores)
            advice = f"Without the bound it has {accuracy(free):.3f}. {remedy}"
        elif "only one" in found:
            advice = (
                "That meets any bound trivially, and the model without the bound is little better. "
                "Balance the classes with sample_weight, or add features."
            )
        elif self.certified_ and inaccuracy(scores):
            found = inaccuracy(scores)
            advice = (
                f"Without the bound it has {accuracy(free):.3f}. Unless the classes are weighted "
                "on purpose, add features or calibrate the probabilities."
            )
        else:
            return
        warn(f"The model {found}. {advice}", cause="useless under the bound")


def training_accuracy(model: FairMixin) -> float:
    """Return a fitted model's accuracy on the rows that its ``gap_`` is measured on."""
    return model._accuracy


def sensitive_values(model: FairMixin, X: Any) -> Any:
    """Return the ``sensitive_columns`` of new rows, for a fitted model."""
    return take_columns(fitted_columns(model, as_table(X)), model._sensitive)
