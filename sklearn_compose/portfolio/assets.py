"""A portfolio's assets, and whatever is given for each of them by name or by position."""

import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.inputs.columns import column_labels, frame_columns, is_frame
from sklearn_compose.inputs.features import abridged

#: The names that scikit-learn's steps make up for columns whose labels are not strings.
_GENERATED = re.compile(r"(.*__)?x\d+")


def listed(names: Iterable[Any], most: int = 3) -> str:
    """Return the first few names, for a message."""
    plain = [name.item() if isinstance(name, np.generic) else name for name in names]
    return abridged([repr(name) for name in plain], most)


def asset_labels(table: Any) -> list[Any]:
    """Return the labels of a table's columns, or failing any their positions."""
    return column_labels(table) or list(range(table.shape[1]))


def short_names(label: Any) -> list[Any]:
    """Return the parts of a MultiIndex label, or a label without each prefix ``step__``."""
    if isinstance(label, tuple):
        return list(label)
    parts = label.split("__") if isinstance(label, str) else []
    return ["__".join(parts[k:]) for k in range(1, len(parts))]


def labels_are_lost(labels: list[Any], found: list[Any] | None) -> bool:
    """Whether the labels ``found`` after some steps lack those before them.

    A dataframe keeps labels that are strings, but a step may make up names for any others.
    """
    if found is None or found == list(range(len(found))):
        return True
    return not any(isinstance(label, str) or label in found for label in labels)


class PerAsset(NamedTuple):
    """An argument that has a number for each asset."""

    numbers: Array
    #: The names or positions that it was given under, or None if it was given in order.
    keys: list[Any] | None
    #: The numbers that it gives to names that are not columns.
    unmatched: dict[Any, float]


@dataclass(frozen=True)
class Assets:
    """The labels of X's columns. If ``lenient``, names that match no column are ignored.

    A key is a label, or else a `short_names` of one, or else a position. Whole numbers are never
    positions if any label is one.
    """

    names: list[Any]
    lenient: bool = False

    @cached_property
    def _columns(self) -> dict[Any, list[int]]:
        """The columns that each label or short name stands for."""
        full: dict[Any, list[int]] = {}
        short: dict[Any, list[int]] = {}
        for k, label in enumerate(self.names):
            full.setdefault(label, []).append(k)
            spellings = set(short_names(label))
            for name in (label, *spellings):  # a file or a conversion turns 7 into "7", and back
                if isinstance(name, int | Integral):  # the first test is far quicker
                    spellings.add(str(name))
                elif isinstance(name, str) and name.isdecimal():
                    spellings.add(int(name))
            for name in spellings:
                short.setdefault(name, []).append(k)
        return short | full

    @cached_property
    def _numbered(self) -> bool:
        return any(isinstance(name, Integral) for name in self.names)

    @cached_property
    def _generated(self) -> bool:
        return all(isinstance(name, str) and _GENERATED.fullmatch(name) for name in self.names)

    def _is_position(self, key: Any) -> bool:
        size = len(self.names)
        return not self._numbered and isinstance(key, Real) and key in range(-size, size)

    def knows(self, key: Any) -> bool:
        """Whether a name or a position stands for any column."""
        return key in self._columns or self._is_position(key)

    def _position(self, key: Any, argument: str) -> int:
        """Return the one column that a known key stands for."""
        found = self._columns.get(key, [])
        if self._is_position(key):
            found = list(dict.fromkeys([int(key) % len(self.names), *found]))
            if self._generated:
                warn(
                    f"{argument} has whole numbers, and the columns of X have the names that a "
                    f"step makes up for lost labels ({listed(self.names)}). The numbers are read "
                    "as positions in X, not as labels from before that step. To leave no doubt, "
                    "label the columns with strings, and use those.",
                    cause="generated names",
                )
        if len(found) > 1:
            first, second = (f"column {self.names[k]!r} at position {k}" for k in found[:2])
            raise ValueError(
                f"{argument} names {listed([key])}, which could be {first} or {second}. Give "
                "each column a label of its own, and use it in full."
            )
        return found[0]

    def by_position(self, given: Mapping[Any, Any], argument: str) -> dict[int, Any]:
        """Key a mapping by the positions of its assets."""
        unknown = [key for key in given if not self.knows(key)]
        labels_lost = self.names == list(range(len(self.names))) or (
            self._generated and not all(isinstance(key, str) for key in unknown)
        )
        if unknown and (labels_lost or not self.lenient):
            raise ValueError(
                f"{argument} names [{listed(unknown, 5)}], which are not columns of X: those are "
                f"{listed(self.names)}. If an earlier step drops columns, label them with strings, "
                'have it return a dataframe, and set unknown_assets="ignore".'
            )
        keys: dict[int, Any] = {}
        for key in filter(self.knows, given):
            position = self._position(key, argument)
            other = keys.setdefault(position, key)
            if other is not key and given[other] != given[key]:
                raise ValueError(
                    f"{argument} names column {self.names[position]!r} twice, as "
                    f"{listed([other])} and as {listed([key])}."
                )
        return {position: given[key] for position, key in keys.items()}

    def as_mapping(self, values: Any, argument: str) -> Mapping[Any, Any] | None:
        """Return what is given by name as a mapping, and None for what is given in order."""
        if isinstance(values, Mapping):
            return values
        keys = None
        if is_frame(values, argument):
            keys, entries = self._frame_entries(values)
        elif hasattr(values, "iloc"):
            keys = list(values.index)
            entries = list(values.to_numpy())
        if keys is None:
            return None
        given = dict(zip(keys, entries, strict=True))
        if len(given) < len(keys):
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise ValueError(f"{argument} names {repeated!r} twice.")
        if keys == list(range(len(self.names))) and not all(map(self.knows, keys)):
            raise ValueError(
                f"The index of {argument} counts from 0, so it could hold positions, or labels "
                f"like those of X ({listed(self.names)}). Give an array for positions, or a dict "
                "for labels."
            )
        self._check_row_numbers(keys, argument)
        return given

    def _check_row_numbers(self, keys: list[Any], argument: str) -> None:
        """Speak up if an index may be the row numbers of a table that was sorted or filtered."""
        size = len(self.names)
        in_order = list(range(size))
        if keys == in_order or not all(isinstance(key, Integral) for key in keys):
            return
        is_labelled = self.names != in_order
        known = [key in self._columns for key in keys]
        # Shuffled row numbers match some of labels such as 1, 2, 3 by chance, so all must match.
        are_labels = all(known) if sorted(keys) == in_order else any(known)
        if is_labelled and are_labels:
            return
        if len(keys) == size:
            other = "its entries could be in the order of X's columns"
        elif is_labelled and keys:
            other = "they could be the row numbers of another table"
        else:
            return
        message = (
            f"The index of {argument} has whole numbers ({listed(keys)}). They could be positions "
            f"in X, or {other}. Index it by the labels of X's columns ({listed(self.names)}), or "
            "give a dict for positions, or an array for the order of X."
        )
        if is_labelled and len(keys) == size:
            raise ValueError(message)
        warn(f"{message} Until then they are read as positions.")

    def _frame_entries(self, frame: Any) -> tuple[list[Any] | None, list[Any]]:
        """Find the assets in a frame's header, a column of text or its index, and their entries."""

        def share_named(keys: list[Any]) -> float:
            return sum(key in self._columns for key in keys) / max(len(keys), 1)

        columns = [(label, np.asarray(part).tolist()) for label, part in frame_columns(frame)]
        header = [label for label, _ in columns]
        keys = list(frame.index) if hasattr(frame, "iloc") else None
        if share_named(header) > share_named(keys or []):
            rows = zip(*(part for _, part in columns), strict=True)
            row_labels = keys or range(len(frame))
            columns = list(zip(row_labels, rows, strict=True))  # the frame is transposed
            keys = header
        for k, (_, part) in enumerate(columns):
            if all(isinstance(entry, str) for entry in part) and not share_named(keys or []):
                keys = columns.pop(k)[1]
                break
        if columns and str(columns[0][0]).lower().startswith(("up", "ub", "max", "high")):
            columns.reverse()  # bounds whose upper side comes first
        parts = [part for _, part in columns]
        return keys, list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))

    def read(self, values: Any, argument: str) -> PerAsset:
        """Read a number, one for each asset, or a mapping, in which those left out have zero."""
        size = len(self.names)
        given = self.as_mapping(values, argument)
        if given is None:
            return PerAsset(_finite_numbers(values, size, argument), None, {})
        found = self.by_position(given, argument)
        numbers = _finite_numbers([found.get(k, 0.0) for k in range(size)], size, argument)
        others = [key for key in given if not self.knows(key)]
        unmatched = _finite_numbers([given[key] for key in others], len(others), argument)
        return PerAsset(numbers, list(given), dict(zip(others, unmatched.tolist(), strict=True)))

    def members(self, members: Any, argument: str) -> Any:
        """Return the assets of a limit as coefficients, by name or in order, for `read`."""
        if hasattr(members, "iloc") and members.ndim == 1:
            partial = len(members) < len(self.names)
            if all(isinstance(entry, str | tuple) for entry in members):
                members = list(members)
            elif members.dtype.kind == members.index.dtype.kind == "i" and partial:
                raise ValueError(
                    f"{argument} has a Series of whole numbers. Give a list for "
                    "positions, or a dict for coefficients."
                )
        given = self.as_mapping(members, argument)
        if given is not None:
            return given
        is_label = isinstance(members, tuple) and any(
            isinstance(name, tuple) and name == members for name in self.names
        )
        if is_label or isinstance(members, str) or not np.iterable(members):
            keys = [members]
        else:
            keys = members.to_pylist() if hasattr(members, "to_pylist") else list(members)
            if not isinstance(members, set | frozenset | range) and self._is_mask(keys, argument):
                return keys
        if not all(isinstance(key, Hashable) for key in keys) or any(
            isinstance(key, float | np.floating | bool | np.bool_) for key in keys
        ):
            raise ValueError(
                f"{argument} must start with names, positions, a mask, or a mapping to "
                "coefficients."
            )
        return dict.fromkeys(keys, 1.0)

    def _is_mask(self, keys: list[Any], argument: str) -> bool:
        """Tell a mask from a list of assets, and refuse numbers that may be coefficients."""
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            return True
        if not keys or not all(isinstance(key, Real) for key in keys):
            return False
        size = len(self.names)
        binary = set(keys) <= {0, 1}
        shown = f"[{listed(keys, 6)}]"
        known = all(isinstance(key, Integral) and self.knows(key) for key in keys)
        repeated = len(set(keys)) < len(keys)
        if binary and len(keys) == size:
            if repeated or not known:
                return True
            if size == 2:
                warn(
                    f"{argument} starts with {shown}, which is read as both assets, not as a mask "
                    "that picks one. To leave no doubt, give a set of assets, or True and False."
                )
        elif binary and len(keys) > 2:
            raise ValueError(
                f"{argument} starts with {shown}. As a mask it needs an entry for each of the "
                f"{size} assets, and as positions it repeats them."
            )
        elif len(keys) == size and known and (repeated or (min(keys) < 0 < max(keys))):
            raise ValueError(
                f"{argument} starts with {shown}, which could be positions or a coefficient for "
                "each asset. Give a set for positions, or a mapping to coefficients."
            )
        return False


def _finite_numbers(values: Any, size: int, argument: str) -> Array:
    with suppress(TypeError, ValueError):
        numbers = np.array(values, float)
        if numbers.shape in ((), (size,)) and np.isfinite(numbers).all():
            return numbers + np.zeros(size)
    raise ValueError(
        f"{argument} must be a finite number, one for each of the {size} assets, or a mapping "
        "from their names."
    )
