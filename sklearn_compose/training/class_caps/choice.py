"""The offsets that a fit keeps: certified on held-out rows, or else within the caps on its own."""

import math
from typing import Any

import numpy as np

from sklearn_compose._typing import Array
from sklearn_compose._warnings import warn
from sklearn_compose.certificates.class_caps import CapTest
from sklearn_compose.training.class_caps.least_offsets import CappedRows

#: How far each model's caps are below the highest error rates that pass, in standard errors. The
#: tightest is all but sure to pass, and the loosest to fail.
_TIGHTENINGS = np.linspace(-3, 4, 36)
_CONFLICT_EVIDENCE = 2.0  # standard errors by which caps must be out of reach to be refused


def cautious_sequence(rows: CappedRows, test: CapTest, start: Array) -> list[Array]:
    """Return offsets for ever looser caps. Of the test, only the numbers of rows are read."""
    if len(test.rows) == 1:  # the test's own order statistic does it all
        return [start]
    sizes = {own.label: len(own) for own in rows.sets}
    sequence: list[Array] = []
    for tightening in _TIGHTENINGS:
        caps = {
            held.label: _moved(
                (allowed + 0.5) / len(held),
                -tightening,
                1 / (1 / len(held) + 1 / sizes.get(held.label, 1)),
            )
            for held, allowed in zip(test.rows, test.allowed, strict=True)
        }
        offsets = rows.least_offsets(caps, sequence[-1] if sequence else start)
        if offsets is None:
            break
        sequence.append(offsets)
    return sequence[::-1]


def uncertified_offsets(
    unseen: CappedRows, seen: CappedRows, caps: dict[int, float], start: Array, names: list[Any]
) -> Array:
    """Return offsets that meet the caps on the training rows, or refuse caps that conflict.

    ``seen`` has the classifier's own scores for those rows, and ``unseen`` those of models that
    were not trained on them. The caps are to hold for both, since the first can be far too good.
    If only ``unseen`` is in the way, and by no more than sampling noise, that is just a warning.
    """
    both = CappedRows(unseen.sets + seen.sets, seen.margin)
    offsets = both.least_offsets(caps, start)
    if offsets is not None:
        return offsets

    involved, possible = both.loosened(caps)
    if possible is None:
        advice = "The classifier does not tell them apart, so cap only one of them."
    else:
        for rows in seen.sets:  # leave room for another draw of the folds and the held-out rows
            if rows.label in involved:
                roomy = _moved(possible[rows.label], 1, len(rows))
                possible[rows.label] = min(math.ceil(1000 * roomy), 999) / 1000
        spelled = {names[k]: possible[k] for k in sorted(possible)}
        advice = (
            "These could be met by the classifier as it is now fitted. With a confidence, other "
            f"caps hold out other rows and refit it, so they may need more room: {spelled}."
        )
    classes = ", ".join(repr(names[k]) for k in involved)
    lenient = {r.label: _moved(caps[r.label], _CONFLICT_EVIDENCE, len(r)) for r in unseen.sets}
    near = unseen.least_offsets(lenient, start)
    offsets = None if near is None else seen.least_offsets(caps, near)
    if offsets is None:
        raise ValueError(
            f"The caps of max_errors on the classes {classes} conflict: no weights on this "
            f"classifier's probabilities meet them together on these rows. {advice}"
        )
    warn(
        f"The caps on the classes {classes} are met on the training rows, but not in "
        f"cross-validation, so new rows are likely to break them. {advice}",
        cause="caps near a conflict",
    )
    return offsets


def _moved(rate: float, standard_errors: float, n_rows: float) -> float:
    """Move a rate on the arcsine scale, where its standard error is ``1 / (2 sqrt(n_rows))``."""
    angle = np.arcsin(np.sqrt(rate)) + standard_errors / (2 * np.sqrt(n_rows))
    return float(np.sin(np.clip(angle, 0, np.pi / 2)) ** 2)
