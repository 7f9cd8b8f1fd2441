"""A portfolio's arguments, read once against the names of its assets."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import once, silenced, warn
from sklearn_compose.inputs.portfolio.assets import Assets, listed
from sklearn_compose.inputs.portfolio.limits import (
    LinearLimit,
    asset_bounds,
    budget_conflict,
    linear_limits,
)

#: The arguments that are one number or None, and the least that each may be.
_FLOORS = {"budget": -np.inf, "min_return": -np.inf, "max_gross": 0, "max_turnover": 0}
_ROUNDING = 1e-12  # by which a sum of weights may pass max_turnover


class Absence(NamedTuple):
    """An asset that cannot be held, so that any position in it is closed."""

    name: Any
    #: Why, as the end of "no weight in 'a', ...".
    reason: str
    #: The size of the forced sale, and its cost for each unit, which is NaN if none was given.
    sold: float
    cost: float


@dataclass(frozen=True, eq=False)
class Mandate:
    """What a portfolio may hold, what it holds, and what a trade costs.

    Every array has an entry for each of ``names``. ``held`` is None for a start from cash.
    """

    names: list[Any]
    lower: Array
    upper: Array
    limits: tuple[LinearLimit, ...]
    held: Array | None
    cost: Array
    absent: tuple[Absence, ...]
    budget: float | None
    min_return: float | None
    max_gross: float | None
    max_turnover: float | None

    @classmethod
    @once()
    def of(cls, portfolio: Any, names: list[Any]) -> Self:
        """Read the parameters of a ``MeanVariancePortfolio``, for columns with these labels."""
        scalars = {name: getattr(portfolio, name) for name in _FLOORS}
        for name, value in scalars.items():
            if value is not None:
                check_number(name, value, _FLOORS[name])
        check_choice("unknown_assets", portfolio.unknown_assets, ("raise", "ignore"))
        assets = Assets(names, portfolio.unknown_assets == "ignore")
        lower, upper, bounded = asset_bounds(portfolio.bounds, portfolio.budget, assets)
        limits, limited = linear_limits(portfolio.limits, assets)

        previous, fees = portfolio.previous_weights, portfolio.transaction_cost
        held = None if previous is None else assets.numbers(previous, "previous_weights")
        cost = assets.numbers(fees, "transaction_cost")
        other_costs = assets.unmatched(fees, "transaction_cost")
        if (least := min([cost.min(), *other_costs.values()])) < 0:
            raise ValueError(f"transaction_cost must not be negative; got {least:g}.")
        priced = assets.as_mapping(fees, "transaction_cost")
        # The cost of selling an asset that X lacks is unknown if the costs differ by position.
        common_cost = cost[0] if np.ptp(cost) == 0 else np.nan
        default = common_cost if priced is None else 0.0
        absent = tuple(
            Absence(name, "which X does not have", abs(weight), other_costs.get(name, default))
            for name, weight in assets.unmatched(previous, "previous_weights").items()
            if weight
        )
        owned = assets.as_mapping(previous, "previous_weights")
        _warn_of_unmatched_names(assets, bounded, limited, list(owned or ()), list(priced or ()))
        return cls(names, lower, upper, tuple(limits), held, cost, absent, **scalars)

    @property
    def anchor(self) -> Array:
        """The weights that trades start from."""
        return np.zeros(len(self.names)) if self.held is None else self.held

    @property
    def sold(self) -> float:
        """The turnover of the forced sales."""
        return sum(absence.sold for absence in self.absent)

    @property
    def free_turnover(self) -> float | None:
        """What the forced sales leave of ``max_turnover``."""
        return None if self.max_turnover is None else max(self.max_turnover - self.sold, 0.0)

    def subset(self, kept: Indices, reason: str) -> Self:
        """Keep the assets at these positions, in this order. The others are sold, for a reason."""
        anchor, others = self.anchor, np.delete(np.arange(len(self.names)), kept)
        gone = [Absence(self.names[k], reason, abs(anchor[k]), self.cost[k]) for k in others]
        return replace(
            self,
            names=[self.names[k] for k in kept],
            lower=self.lower[kept],
            upper=self.upper[kept],
            limits=tuple(row._replace(coefficients=row.coefficients[kept]) for row in self.limits),
            held=None if self.held is None else self.held[kept],
            cost=self.cost[kept],
            absent=(*self.absent, *gone),
        )

    def after_steps(self, kept: Indices) -> Self:
        """Return the `subset` that a pipeline's steps leave, and raise if that is infeasible."""
        mandate = self.subset(kept, "which the pipeline's steps drop")
        mandate.check_feasible()
        return mandate

    def without_missing(self, excluded: Mask) -> Self:
        """Return the `subset` that ``missing="exclude"`` leaves."""
        reason = "left out for missing returns"
        return self.subset(np.flatnonzero(~excluded), reason) if excluded.any() else self

    def holding(self, weights: Array) -> Self:
        """Return the mandate for a later trade, which starts from these weights."""
        return replace(self, held=weights, absent=())

    @property
    def forced_cost(self) -> float:
        """The cost of the forced sales. One of unknown cost counts as free, with a warning."""
        if unpriced := [absence.name for absence in self.absent if np.isnan(absence.cost)]:
            warn(
                f"transaction_cost has no entry for {listed(unpriced)}, whose sale is counted as "
                "free. Give the costs as a mapping by name."
            )
        return float(np.nansum([absence.sold * absence.cost for absence in self.absent]))

    def trade(self, weights: Array) -> tuple[float, float]:
        """Return the turnover and the cost of moving to these weights, forced sales included."""
        change = np.abs(weights - self.anchor)
        return float(change.sum() + self.sold), float(self.cost @ change + self.forced_cost)

    def trading_params(self) -> dict[str, Any]:
        """Return the parameters that change from trade to trade, by position."""
        return {
            "previous_weights": self.held,
            "transaction_cost": self.cost,
            "max_turnover": self.free_turnover,
        }

    def limit_params(self) -> dict[str, Any]:
        """Return the other parameters that can name assets, by position."""
        return {"bounds": (self.lower, self.upper), "limits": list(self.limits) or None}

    def check_feasible(self) -> None:
        """Raise if the bounds miss the budget, or the forced sales alone trade too much."""
        conflict = budget_conflict(self.lower, self.upper, self.budget)
        if self.max_turnover is not None and self.sold > self.max_turnover + _ROUNDING:
            conflict = f"the turnover is above max_turnover={self.max_turnover}"
        if conflict:
            cause = f", with {self.absences}" if self.absent else ""
            raise ValueError(f"The problem is infeasible: {conflict}{cause}.")

    @property
    def absences(self) -> str:
        """Say which assets cannot be held and why, the largest sales first."""
        clauses, largest_first = [], sorted(self.absent, key=lambda absence: -absence.sold)
        for reason in dict.fromkeys(absence.reason for absence in largest_first):
            group = [absence for absence in largest_first if absence.reason == reason]
            sold = sum(absence.sold for absence in group)
            sale = f" (a forced sale of {sold:.3g})" if sold else ""
            clauses.append(f"no weight in {listed(a.name for a in group)}, {reason}{sale}")
        return " and ".join(clauses)

    @property
    def turnover_name(self) -> str:
        """How a message names the limit on turnover."""
        name = f"max_turnover={self.max_turnover and round(self.max_turnover, 12)}"
        if self.held is None:
            return f"{name} from cash, as previous_weights is None"
        return f"{name} with {self.absences}" if self.sold else name


def depends_on_labels(portfolio: Any, labels: list[Any]) -> bool:
    """Whether a portfolio's arguments suit these labels, and mean something else without them."""

    def per_asset(names: list[Any]) -> Array | None:
        try:
            with silenced():
                mandate = Mandate.of(portfolio, names)
        except ValueError:
            return None
        limits = [limit.coefficients for limit in mandate.limits]
        return np.array([mandate.lower, mandate.upper, mandate.anchor, mandate.cost, *limits])

    labelled, unlabelled = per_asset(labels), per_asset(list(range(len(labels))))
    return labelled is not None and (unlabelled is None or not np.array_equal(labelled, unlabelled))


def _warn_of_unmatched_names(
    assets: Assets, bounded: list[Any], limited: list[Any], owned: list[Any], priced: list[Any]
) -> None:
    """Warn of an argument that names no column, unless one dropped asset would explain it."""
    any_match = any(map(assets.knows, [*bounded, *limited, *owned, *priced]))
    for argument, keys, one_is_plausible in [
        ("bounds", bounded, any_match),
        ("limits", limited, any_match),
        ("previous_weights", owned, True),
        ("transaction_cost", priced, True),
    ]:
        distinct = list(dict.fromkeys(keys))
        if len(distinct) > (1 if one_is_plausible else 0) and not any(map(assets.knows, distinct)):
            warn(
                f"No name in {argument} ({listed(distinct)}) is a column of X "
                f'({listed(assets.names)}), so unknown_assets="ignore" applies it to no column. '
                "Either all those assets were dropped, or they are spelled differently."
            )
