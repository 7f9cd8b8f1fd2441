"""Random data with random faults, and fits to them from cold and from hostile starts."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from benchmarks.hardening.verdicts import Verdict
from tests.support.tables import drawn_table

RISKS = ["variance", "std", "semideviation", "entropic", "cvar"]


class Call(NamedTuple):
    """A fitted model, and what it was fitted to."""

    model: Any
    X: np.ndarray
    y: np.ndarray
    metadata: dict[str, np.ndarray]

    @property
    def slack(self) -> float:
        """How far the objectives of two fits that have both converged may differ."""
        spread = np.var(self.X if hasattr(self.model, "weights_") else self.y)
        return 2e-5 * abs(self.model.objective_) + 1e-9 * spread


class Problem:
    """Random or real data, with a random set of faults."""

    def __init__(self, seed: int, real: bool) -> None:
        self.rng, self._hostile = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        self.extras = np.random.default_rng([seed, 2])
        #: The first fit, with its X, y and metadata.
        self.call: Call | None = None
        self.target: np.ndarray | None = None
        self._draw_real() if real else self._draw_synthetic()
        n, d = self.X.shape
        weights = np.exp(5 * self.rng.standard_normal(n)) if self.chance(0.25) else np.ones(n)
        self.weights = weights / weights.sum()
        self.penalty = {
            "alpha": self.rng.choice([1e-4, 1e-4, 1e-8, 0.1]),
            "l1_ratio": self.rng.choice([0, 0, 0.5, 1]),
        }
        self.groups: np.ndarray | None = None
        # Copies of the rows leave the optimum alone, and lead through the sampled path.
        self.copies = 40_000 // n if d > 11 and self.chance(0.05 if real else 0.3) else 1

    def _draw_real(self) -> None:
        """Take up to 300 rows and 20 columns of a table, as they are."""
        _, X, y = drawn_table(self.rng, 12, 5000)
        rows, columns = (
            self.rng.permutation(n)[:most] for n, most in zip(X.shape, (300, 20), strict=True)
        )
        self.X, self.target = X.to_numpy()[np.ix_(rows, columns)], y.to_numpy()[rows]
        self.base = (self.X - self.X.mean(axis=0)) / np.where(
            np.ptp(self.X, axis=0), self.X.std(axis=0), 1
        )
        self.signal, self.noise = self.target, np.zeros(len(rows))

    def _draw_synthetic(self) -> None:
        rng = self.rng
        n, d = rng.choice([3, 8, 30, 100, 300], p=[0.05, 0.1, 0.25, 0.3, 0.3]), rng.integers(1, 14)
        freedom = rng.choice([1.5, 3, 1000])
        base = rng.standard_t(freedom, (n, d))
        if self.chance(0.3):
            base[:, -1] = base[:, 0] + rng.choice([0, 1e-4]) * base[:, -1]
        if self.chance(0.3):
            base[:, d // 2] = np.arange(n) < rng.integers(1, 4)
        self.signal = base @ rng.standard_normal(d) / np.sqrt(d)
        self.noise = rng.standard_t(freedom, n) * rng.choice([0, 0.1, 1], p=[0.15, 0.25, 0.6])
        self.base = base
        self.X = (base + 1e3 * (rng.random(d) < 0.1)) * 10 ** (
            rng.uniform(-6, 6, d) * self.chance(0.7)
        )

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def risk(self, unit: float) -> dict[str, Any]:
        risk = str(self.rng.choice(RISKS))
        strength = 10 ** self.rng.uniform(-2, 1) / unit
        aversion = strength if risk in ("variance", "entropic") else self.rng.choice([0.1, 0.5, 1])
        return {"risk": risk, "risk_aversion": float(aversion), "tail_fraction": 0.1}

    def fit(self, model: Any, y: np.ndarray, weighted: bool = True, **metadata: Any) -> Any:
        metadata |= {"sample_weight": self.weights} if weighted else {}
        metadata |= {} if self.groups is None else {"risk_groups": self.groups}
        metadata = {name: np.tile(values, self.copies) for name, values in metadata.items()}
        X, y = np.tile(self.X, (self.copies, 1)), np.tile(y, self.copies)
        cold = clone(model).set_params(random_state=0).fit(X, y, **metadata)
        self.call = Call(cold, X, y, metadata)
        if "warm_start" not in model.get_params() or self._hostile.random() > 0.4:
            return cold
        warm = self._misled(model, X, y, metadata).fit(X, y, **metadata)
        if warm.objective_ > cold.objective_ + self.call.slack:
            raise Verdict("wrong", f"warm {warm.objective_:.9g}, cold {cold.objective_:.9g}")
        return warm

    def _misled(self, model: Any, X: np.ndarray, y: np.ndarray, metadata: dict[str, Any]) -> Any:
        """Return the model after a fit on another scale, shift, table or risk."""
        rng, settings = self._hostile, model.get_params()
        factor, numeric = 10 ** rng.uniform(-8, 8), y.dtype.kind == "f"
        fault = rng.choice(["scale", "shift", "table", "risk"])
        if fault == "scale":
            X, y = (X, factor * y) if numeric and y.any() else (factor * X, y)
        elif fault == "shift":
            X, y = X + factor * X.std(axis=0), y + factor if numeric else y
        elif fault == "table":
            X = rng.permutation(X)[:, rng.permutation(X.shape[1])]
        else:
            others = {"risk": rng.choice(RISKS), "risk_aversion": rng.choice([0, 1]), "alpha": 0}
            others |= {"max_fpr": 0.5, "bound": 1}
            model.set_params(**{name: others[name] for name in others.keys() & settings})
        with warnings.catch_warnings(), suppress(ValueError):  # such as an unbounded portfolio
            warnings.simplefilter("ignore")
            model.set_params(random_state=0, max_iter=30).fit(X, y, **metadata)
        return model.set_params(**settings | {"random_state": 0, "warm_start": True})

    def draw_groups(self) -> None:
        """Put a third of the risks over uneven groups, which follow a column or chance."""
        rng, n = self.extras, len(self.X)
        if rng.random() < 1 / 3:
            ranks = np.argsort(np.argsort(self.base[:, 0] if rng.random() < 0.5 else rng.random(n)))
            cuts = rng.integers(1, n, rng.choice([1, 3, 10, 60]))
            self.groups = np.searchsorted(np.unique(cuts), ranks, "right")

    def labels(self, n_classes: int = 2) -> np.ndarray:
        ranks = np.argsort(np.argsort(self.signal + self.noise))
        return ranks * n_classes // len(ranks)
