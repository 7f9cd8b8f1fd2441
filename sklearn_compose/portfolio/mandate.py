"""A portfolio's arguments, read once against the names of its assets."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._bounds import read_bounds, read_sides
from sklearn_compose._typing import Array, Indices, Mask
from sklearn_compose._warnings import once, silenced, warn
from sklearn_compose.engine.limits import Limits
from sklearn_compose.portfolio.assets import Assets, asset_labels, listed

#: The arguments that are one number or None, and the least that each may be.
_FLOORS = {"budget": -np.inf, "min_return": -np.inf, "max_gross": 0, "max_turnover": 0}
_ROUNDING = 1e-12  # by which a sum of weights may pass max_turnover
_LONG_ONLY = (0.0, 1.0)  # the bounds of an asset that a mapping leaves out
_SUM_ROUNDING = 1e-13  # by which the bounds' sum may miss the budget, as ten times 0.1 misses 1


class LinearLimit(NamedTuple):
    """``lower <= coefficients @ weights <= upper``, and how a message names it."""

    name: str
    coefficients: Array
    lower: float
    upper: float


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

        previous = portfolio.previous_weights
        owned = assets.read(0.0 if previous is None else previous, "previous_weights")
        held = None if previous is None else owned.numbers
        cost, priced, other_costs = assets.read(portfolio.transaction_cost, "transaction_cost")
        least = min([cost.min(), *other_costs.values()])
        if least < 0:
            raise ValueError(f"transaction_cost must not be negative; got {least:g}.")
        # The cost of selling an asset that X lacks is unknown if the costs differ by position.
        common_cost = cost[0] if np.ptp(cost) == 0 else np.nan
        default = common_cost if priced is None else 0.0
        absent = tuple(
            Absence(name, "which X does not have", abs(weight), other_costs.get(name, default))
            for name, weight in owned.unmatched.items()
            if weight
        )
        _warn_of_unmatched_names(assets, bounded, limited, owned.keys or [], priced or [])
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
        if self.max_turnover is None:
            return None
        return max(self.max_turnover - self.sold, 0.0)

    def subset(self, kept: Indices, reason: str = "which the pipeline's steps drop") -> Self:
        """Keep the assets at these positions, in this order. The others are sold, for a reason.

        Raise if the bounds that are left miss the budget, or the sales alone trade too much.
        """
        anchor = self.anchor
        others = np.delete(np.arange(len(self.names)), kept)
        gone = [Absence(self.names[k], reason, abs(anchor[k]), self.cost[k]) for k in others]
        rest = replace(
            self,
            names=[self.names[k] for k in kept],
            lower=self.lower[kept],
            upper=self.upper[kept],
            limits=tuple(row._replace(coefficients=row.coefficients[kept]) for row in self.limits),
            held=None if self.held is None else self.held[kept],
            cost=self.cost[kept],
            absent=(*self.absent, *gone),
        )
        conflict = budget_conflict(rest.lower, rest.upper, self.budget)
        if self.max_turnover is not None and rest.sold > self.max_turnover + _ROUNDING:
            conflict = f"the turnover is above max_turnover={self.max_turnover}"
        if conflict:
            cause = f", with {rest.absences}" if rest.absent else ""
            raise ValueError(f"The problem is infeasible: {conflict}{cause}.")
        return rest

    @property
    def forced_cost(self) -> float:
        """The cost of the forced sales. One of unknown cost counts as free, with a warning."""
        unpriced = [absence.name for absence in self.absent if np.isnan(absence.cost)]
        if unpriced:
            warn(
                f"transaction_cost has no entry for {listed(unpriced)}, whose sale is counted as "
                "free. Give the costs as a mapping by name."
            )
        return float(np.nansum([absence.sold * absence.cost for absence in self.absent]))

    def trade(self, weights: Array) -> tuple[float, float]:
        """Return the turnover and the cost of moving to these weights, forced sales included."""
        change = np.abs(weights - self.anchor)
        return float(change.sum() + self.sold), float(self.cost @ change + self.forced_cost)

    def impose(self, portfolio: Any, X: Any) -> None:
        """Have the next fit of an unfitted clone, to X, follow this in place of its arguments.

        Only a mandate knows of the assets that X lacks, whose sale costs money and turnover. The
        arguments are restated for X too, so that the fitted model shows what it traded from.
        """
        vars(portfolio)["_mandate"] = self
        portfolio.previous_weights = self.held
        portfolio.transaction_cost = self.cost
        portfolio.max_turnover = self.free_turnover
        if asset_labels(X) != self.names or self.absent or portfolio.unknown_assets != "raise":
            portfolio.bounds = (self.lower, self.upper)
            portfolio.limits = list(self.limits) or None

    def constraints(self, means: Array | None, excluded: Mask) -> dict[str, Any]:
        """Return it as fields of `Penalty`. The ``excluded`` assets get bounds of zero.

        ``means`` are the assets' mean returns, if there is a ``min_return``.
        """
        tradable = self.subset(np.flatnonzero(~excluded), "left out for missing returns")
        linear = list(self.limits)
        if means is not None and self.min_return is not None:
            name = f"min_return={self.min_return}"
            linear.append(LinearLimit(name, means, self.min_return, np.inf))
        most = np.array([np.inf if m is None else m for m in (self.max_gross, self.free_turnover)])
        bounds_name = "the bounds"
        if tradable.absent:
            bounds_name = f"{tradable.absences}, and the other assets' bounds"
        names = [limit.name for limit in linear]
        names += [f"max_gross={self.max_gross}", self.turnover_name]
        names += [bounds_name, f"budget={self.budget}"]
        return {
            "lower": np.where(excluded, 0.0, self.lower),
            "upper": np.where(excluded, 0.0, self.upper),
            "budget": self.budget,
            "limits": Limits.of([row[1:] for row in linear], most, self.anchor, names),
            "cost": self.cost,
            "anchor": self.anchor,
            "constant": self.forced_cost,
        }

    @property
    def absences(self) -> str:
        """Say which assets cannot be held and why, the largest sales first."""
        clauses = []
        largest_first = sorted(self.absent, key=lambda absence: -absence.sold)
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

    labelled = per_asset(labels)
    unlabelled = per_asset(list(range(len(labels))))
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


def linear_limits(limits: Any, assets: Assets) -> tuple[list[LinearLimit], list[Any]]:
    """Read a list of ``(assets, lower, upper)``. Return it, and the keys that name assets."""
    if limits is not None and not isinstance(limits, list | tuple):
        raise ValueError(f"limits must be a list of (assets, lower, upper); got {limits!r}.")
    found: list[LinearLimit] = []
    keys: list[Any] = []
    for number, limit in enumerate(limits or ()):
        argument = f"limits[{number}]"
        if isinstance(limit, LinearLimit):  # already read, by `Mandate.impose`
            coefficients = assets.read(limit.coefficients, argument).numbers
            found.append(limit._replace(coefficients=coefficients))
            continue
        if not (isinstance(limit, list | tuple) and len(limit) == 3):
            raise ValueError(f"{argument} must be (assets, lower, upper); got {limit!r}.")
        members, *ends = limit
        for side, infinite in enumerate((-np.inf, np.inf)):
            if ends[side] is None or (isinstance(ends[side], float) and ends[side] == infinite):
                ends[side] = infinite
            else:
                check_number(f"Each end of {argument}, if not None,", ends[side], -np.inf)
        coefficients, named, others = assets.read(assets.members(members, argument), argument)
        keys += named or ()
        shown = listed(assets.names[k] for k in np.flatnonzero(coefficients)[:4])
        name = f"{argument} ({shown or 'no asset'} within {ends[0]:g} and {ends[1]:g})"
        if others:
            name += f" without {listed(others)}, which X does not have"
        if ends[0] > ends[1]:
            raise ValueError(f"The problem is infeasible: {name} is empty.")
        found.append(LinearLimit(name, coefficients, *ends))
    return found, keys


def asset_bounds(
    bounds: Any, budget: float | None, assets: Assets
) -> tuple[Array, Array, list[Any]]:
    """Return each asset's lower and upper bound, and the keys that name assets."""
    size = len(assets.names)
    sides = _as_sides(bounds, assets)
    named = [assets.as_mapping(side, "bounds") for side in sides]
    if any(given is not None for given in named):
        for side, given in enumerate(named):
            if given is not None:
                found = assets.by_position(given, "bounds")
                sides[side] = [found.get(k, _LONG_ONLY[side]) for k in range(size)]
        lower, upper = read_sides(sides, size, "assets")
    else:
        lower, upper = read_bounds(
            bounds, size, "assets", lambda low, up: not budget_conflict(low, up, budget)
        )
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        asset = empty.argmax()
        raise ValueError(
            f"The problem is infeasible: the bounds of asset {assets.names[asset]!r} are "
            f"({lower[asset]:g}, {upper[asset]:g})."
        )
    return lower, upper, [key for given in named for key in given or ()]


def _as_sides(bounds: Any, assets: Assets) -> list[Any]:
    """Return the two sides of bounds that may be given by name, and nothing for other bounds."""
    two_numbers = hasattr(bounds, "iloc") and bounds.shape == (2,) and np.ndim(bounds.iloc[0]) == 0
    if two_numbers and not any(key in assets.names for key in bounds.index):
        return []  # a Series of the lower and the upper bound of all assets
    given = assets.as_mapping(bounds, "bounds")
    if given is None:
        return list(bounds) if isinstance(bounds, list | tuple) and len(bounds) == 2 else []
    if not all(np.shape(np.array(pair, object)) == (2,) for pair in given.values()):
        raise ValueError("A mapping of bounds must give a (lower, upper) pair for each name.")
    return [{name: list(pair)[side] for name, pair in given.items()} for side in (0, 1)]


def budget_conflict(lower: Array, upper: Array, budget: float | None) -> str | None:
    """Say why no weights within the bounds sum to the budget, if none do."""
    for word, total, sign in (("lower", lower.sum(), 1), ("upper", upper.sum(), -1)):
        if budget is not None and sign * (total - budget) > _SUM_ROUNDING * max(abs(budget), 1):
            return (
                f"the {word} bounds of the {len(lower)} assets sum to {total:g}, "
                f"{'above' if sign > 0 else 'below'} the budget of {budget:g}"
            )
    return None
