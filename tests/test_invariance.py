"""The same answer however it is asked: every subject, under every transformation that applies.

The tables are in ``tests/support``. A subject that only varies the risk or the constraint of
another meets the transformations all at once, as every subject does on the forced paths.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sklearn_compose
from sklearn_compose import metrics, model_selection, plotting
from tests.support.forms import Form, Inputs
from tests.support.paths import PATHS, forced
from tests.support.subjects import NOT_SUBJECTS, SUBJECTS
from tests.support.transformations import TRANSFORMATIONS, all_at_once, applicable

#: Of an array's largest entry. A solution is accurate to about the root of the solver's ``tol``.
TOLERANCE = 1e-4


@cache
def expected(name, path="plain"):
    with forced(path):
        return SUBJECTS[name].answer(Form())


def assert_same(found, wanted):
    assert found.keys() == wanted.keys()
    for key in wanted:
        actual, desired = np.asarray(found[key], float), np.asarray(wanted[key], float)
        assert np.isfinite(desired).all(), key
        assert actual.shape == desired.shape, key
        allowed = TOLERANCE * np.abs(desired).max()
        np.testing.assert_allclose(actual, desired, rtol=0, atol=allowed, err_msg=key)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        (name, change)
        for name, subject in SUBJECTS.items()
        if not subject.is_variant
        for change in applicable(subject.has)
    ],
)
def test_one_transformation(name, change):
    subject, transformation, wanted = SUBJECTS[name], TRANSFORMATIONS[change], expected(name)
    try:
        found = subject.answer(transformation.form)
    except ValueError as error:
        if not transformation.may_refuse(subject.has, error):
            raise
    else:
        assert_same(found, wanted)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "path"),
    [(name, path) for name, subject in SUBJECTS.items() for path in ("plain", *subject.paths)],
)
def test_all_transformations_at_once(name, path):
    subject = SUBJECTS[name]
    with forced(path) as sightings:
        found = subject.answer(all_at_once(subject.has).form)
    assert sightings == set(PATHS[path].witnesses), f"The {path} path was not taken."
    assert_same(found, expected(name, path) if subject.is_local else expected(name))


def test_every_public_name_is_a_subject():
    manual = (Path(__file__).parents[1] / "doc" / "api.rst").read_text()
    public = set(re.findall(r"^   (?:\w+\.)*(\w+)$", manual, re.MULTILINE))
    for module in (sklearn_compose, metrics, model_selection, plotting):
        public |= {name for name in module.__all__ if callable(getattr(module, name))}
    assert {name.partition(":")[0] for name in SUBJECTS} == public - NOT_SUBJECTS


def test_every_transformation_and_path_has_a_subject():
    subjects = SUBJECTS.values()
    assert {name for s in subjects for name in applicable(s.has)} == TRANSFORMATIONS.keys()
    assert {"plain", *(path for s in subjects for path in s.paths)} == PATHS.keys()


@pytest.mark.parametrize("path", sorted(PATHS.keys() - {"plain"}))
def test_a_path_is_not_taken_unless_it_is_forced(path, monkeypatch):
    monkeypatch.setitem(PATHS, path, PATHS[path]._replace(settings=PATHS["plain"].settings))
    subject = next(subject for subject in SUBJECTS.values() if path in subject.paths)
    with forced(path) as sightings:
        subject.answer(Form())
    assert not sightings


@pytest.mark.parametrize(
    ("change", "careless"),
    [
        ("columns reordered", lambda inputs: inputs.X.iloc[:, 0]),
        ("columns reordered at predict", lambda inputs: inputs.X_new.iloc[:, 0]),
        ("columns renamed", lambda inputs: inputs.X.sort_index(axis=1)),
        ("classes renamed to text", lambda inputs: inputs.y == inputs.y.max()),
        ("groups renumbered", lambda inputs: inputs.groups == inputs.groups.max()),
        ("wild rows", lambda inputs: inputs.y.nunique()),
        ("dates as month first", lambda inputs: inputs.dated.sort_index()),
        ("dates as periods, newest first", lambda inputs: inputs.dated),
    ],
)
def test_a_careless_subject_is_caught(change, careless):
    data = SUBJECTS["fairness_gap"].data
    found, wanted = (careless(Inputs(data, f)) for f in (TRANSFORMATIONS[change].form, Form()))
    with pytest.raises(AssertionError):
        assert_same({"answer": found}, {"answer": wanted})
