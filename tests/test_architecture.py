import ast
import pkgutil
from pathlib import Path

import pytest

import sklearn_compose

ROOT = Path(sklearn_compose.__file__).parent


def imports(directory, pattern="**/*.py"):
    for file in directory.glob(pattern):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


#: Each folder may import the private modules, itself, and the folders that it lists.
LAYERS = {
    "engine": set(),
    "data": set(),
    "objectives": {"data"},
    "certificates": {"data", "objectives", "inputs"},
    "inputs": {"data", "objectives"},
    "training": {"engine", "data", "objectives", "certificates"},
    "estimators": {"engine", "data", "objectives", "certificates", "inputs", "training"},
}
FOLDERS = [init.parent for init in ROOT.rglob("__init__.py")]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    own = [name.split(".")[1] for name in imports(ROOT / layer) if name.startswith(ROOT.name)]
    assert own
    assert {name for name in own if not name.startswith("_")} <= {layer, *LAYERS[layer]}


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("numba", {"data/kernels"}),
        ("dask", {"data"}),
        ("matplotlib", {"plotting"}),
        (
            "sklearn",
            {".", "inputs", "estimators", "estimators/fairness", "model_selection", "plotting"},
        ),
    ],
)
def test_libraries_stay_in_their_folders(library, homes):
    users = {
        folder.relative_to(ROOT).as_posix()
        for folder in FOLDERS
        if library in {name.split(".")[0] for name in imports(folder, "*.py")}
    }
    assert users == homes


def test_folders_have_tests():
    tests = Path(__file__).parent
    assert not [f for f in FOLDERS if not list((tests / f.relative_to(ROOT)).glob("test_*.py"))]


@pytest.mark.parametrize(
    "name",
    [
        "data.formula.compilable",
        "engine.composition.Level",
        "engine.result.Result",
        "engine.result.Status",
        "engine.schedule.Schedule",
        "metrics._RiskScorer",
    ],
)
def test_what_pickles_and_the_manual_name_stays_where_it_was(name):
    assert callable(pkgutil.resolve_name(f"sklearn_compose.{name}"))


def test_nothing_private_is_imported_from_scikit_learn():
    names = [name for name in imports(ROOT) if name.startswith("sklearn.")]
    assert names
    assert not [name for name in names if "._" in name]
