"""The choice of a Neyman-Pearson classifier's training method, by validation.

Each candidate is cross-validated on the training rows, and scored by its miss rate at
false-positive rates around the cap. A more flexible one wins only by a clear paired difference.
"""

from dataclasses import replace

import numpy as np

from sklearn_compose._typing import Array, Mask
from sklearn_compose.engine.result import Log
from sklearn_compose.training.level_moving import CappedTrainer

#: From the one that overfits least to the one that overfits most.
CANDIDATES = ("plain", "logistic", "sigmoid")

_FOLDS = 3
_MAX_CLASS_ROWS = 8000  # or 100 for each unknown, if that is more
_ENOUGH_CLASS_ROWS = 2000  # to validate on; with these, the other folds are not needed
_TOL = 1e-4
_CLEAR_ERRORS, _CLEAR_GAIN = 2.5, 0.003  # a clear gain, in standard errors and in the miss rate


def choose_method(trainer: CappedTrainer) -> str:
    """Return the candidate that misses fewest, if it is clearly better than those before it."""
    rows = trainer.solver.rows
    classes = [np.flatnonzero(trainer.negative == k) for k in (True, False)]
    if len(classes[0]) * trainer.max_fpr < _FOLDS or len(classes[1]) < 5 * _FOLDS:
        return CANDIDATES[0]  # too few errors to tell them apart
    fold = np.full(len(trainer.negative), -1)
    for members in classes:
        size = min(
            len(members), max(_MAX_CLASS_ROWS, 100 * rows.table.width), rows.table.max_sample
        )
        fold[rows.rng.choice(members, size, replace=False)] = np.arange(size) % _FOLDS

    misses = []
    for index in range(_FOLDS):
        misses.append(_validate(trainer, (fold >= 0) & (fold != index), fold == index))
        if min(np.bincount(trainer.negative[(fold >= 0) & (fold <= index)])) >= _ENOUGH_CLASS_ROWS:
            break
    of_candidate, best = np.concatenate(misses, axis=1), 0
    for candidate in range(1, len(CANDIDATES)):
        gains = of_candidate[best] - of_candidate[candidate]
        if gains.mean() > max(_CLEAR_ERRORS * gains.std() / np.sqrt(len(gains)), _CLEAR_GAIN):
            best = candidate
    return CANDIDATES[best]


def _validate(trainer: CappedTrainer, training: Mask, testing: Mask) -> Array:
    """Return how often each candidate misses each test positive, at rates around the cap."""
    rows, negative = trainer.solver.rows, trainer.negative[training]
    cells = (~negative).astype(np.intp)
    table = rows.table.subset(training, (trainer.shares / np.bincount(cells))[cells])
    solver = replace(trainer.solver, rows=replace(rows, table=table))
    fold = replace(trainer, solver=solver, negative=negative)
    plain = fold.plain(None, _TOL, Log(30))
    logistic = fold.logistic(plain.solution.x, _TOL, Log(30))
    sigmoid = fold.sigmoid(logistic, _TOL, Log(30))

    stack = np.array([fit.solution.x for fit in (plain, logistic, sigmoid)])
    test = rows.table.subset(testing, np.ones(np.count_nonzero(testing)))
    scores = test.scores(stack)
    rates = np.minimum(trainer.max_fpr * np.linspace(0.5, 1.5, 11), 1)
    thresholds = np.quantile(scores[:, trainer.negative[testing]], 1 - rates, axis=1)
    return np.mean(scores[:, ~trainer.negative[testing]] <= thresholds[..., None], axis=0)
