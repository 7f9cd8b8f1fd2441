"""The wrappers' folds, for any number of classes."""

import numpy as np
import pytest
from sklearn.model_selection import StratifiedKFold

from sklearn_compose.splits.for_wrappers import Rows, folds

LABELS = np.repeat([0, 1, 2], [54, 27, 9])


def split(cv):
    rows = Rows.with_weight(np.zeros((90, 1)), LABELS, np.ones(90), {})
    return folds(cv, rows, LABELS, np.random.default_rng(0))


@pytest.mark.parametrize("cv", [3, StratifiedKFold(3)])
def test_a_third_of_each_class_is_unseen_and_the_rest_is_tested_once(cv):
    splits, unseen = split(cv)
    assert np.bincount(LABELS[unseen]).tolist() == [18, 9, 3]
    assert sorted(np.concatenate([unseen, *(test for _, test in splits)])) == list(range(90))
    for train, test in splits:
        assert np.bincount(LABELS[train]).tolist() == [24, 12, 4]
        assert not set(train) & {*test, *unseen}


def test_folds_that_all_lack_a_class_are_refused():
    with pytest.raises(ValueError, match="only some classes"):
        split([(np.arange(60), np.arange(60, 90))])
