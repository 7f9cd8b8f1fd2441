"""A portfolio's assets, and whatever is given for each of them by name or by position."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from sklearn_compose._typing import Array


def as_mapping(values: Any, argument: str) -> Mapping[Any, Any] | None:
    """Return what is given by name as a mapping. pandas' rows are matched by their labels."""
    if hasattr(values, "iloc"):
        if not values.index.is_unique:
            raise ValueError(
                f"{argument} names {values.index[values.index.duplicated()][0]!r} twice."
            )
        return dict(zip(values.index, values.to_numpy(), strict=True))
    return values if isinstance(values, Mapping) else None


@dataclass(frozen=True)
class Assets:
    """The labels of X's columns. If ``lenient``, other names are passed over."""

    names: list[Any]
    lenient: bool = False

    @cached_property
    def _positions(self) -> dict[Any, int]:
        """A whole number is a position, unless such numbers are the labels."""
        numbered, size = any(isinstance(name, Integral) for name in self.names), len(self.names)
        by_number = {} if numbered else {k: k % size for k in range(-size, size)}
        return by_number | {name: k for k, name in enumerate(self.names)}

    def by_position(self, given: Mapping[Any, Any], argument: str) -> dict[int, Any]:
        unknown = [key for key in given if key not in self._positions]
        # If no name can match, the names have been lost, and to pass over them would drop all.
        if unknown and not (self.lenient and self.names != list(range(len(self.names)))):
            raise ValueError(
                f"{argument} names {unknown[:5]}, which are not columns of X. If an earlier step "
                'drops columns, have it return a dataframe, and set unknown_assets="ignore".'
            )
        return {
            self._positions[key]: value for key, value in given.items() if key in self._positions
        }

    def numbers(self, values: Any, argument: str) -> Array:
        """Read a number, one for each asset, or a mapping, in which those left out have zero."""
        if (given := as_mapping(values, argument)) is not None:
            found = self.by_position(given, argument)
            values = [found.get(k, 0.0) for k in range(len(self.names))]
        try:
            numbers = np.array(values, float)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if numbers.shape not in ((), (len(self.names),)) or not np.isfinite(numbers).all():
            raise ValueError(
                f"{argument} must be a finite number, one for each of the {len(self.names)} "
                "assets, or a mapping from their names."
            )
        return numbers + np.zeros(len(self.names))

    def passed_over(self, values: Any, argument: str) -> float:
        """Return the total size of what a mapping gives to other names."""
        others = {
            k: v
            for k, v in (as_mapping(values, argument) or {}).items()
            if k not in self._positions
        }
        return (
            float(np.abs(Assets(list(others)).numbers(others, argument)).sum()) if others else 0.0
        )

    def coefficients(self, members: Any, argument: str) -> Array:
        """Read a mapping to coefficients, a mask, or the assets that each have a 1."""
        if hasattr(members, "iloc") and members.ndim == 1:
            if all(isinstance(entry, str) for entry in members):
                members = list(members)
            elif members.dtype.kind == members.index.dtype.kind == "i" and len(members) < len(
                self.names
            ):
                raise ValueError(
                    f"{argument} has a Series of whole numbers. Give a list for "
                    "positions, or a dict for coefficients."
                )
        if as_mapping(members, argument) is not None:
            return self.numbers(members, argument)
        keys = list(members) if np.iterable(members) and not isinstance(members, str) else [members]
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            return self.numbers(keys, argument)
        if not all(isinstance(key, Hashable) and not isinstance(key, float) for key in keys):
            raise ValueError(
                f"{argument} must start with names, positions, or a mapping to coefficients."
            )
        return self.numbers(dict.fromkeys(keys, 1.0), argument)
