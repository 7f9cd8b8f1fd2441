import ast
from pathlib import Path

import pytest

import sklearn_compose

ROOT = Path(sklearn_compose.__file__).parent


def imports(directory):
    for file in directory.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("layer", "forbidden"),
    [
        ("engine", {"sklearn", "dask", "numba", "data", "objectives", "estimators"}),
        ("data", {"sklearn", "engine", "objectives", "estimators"}),
        ("objectives", {"sklearn", "dask", "engine", "estimators"}),
    ],
)
def test_imports_point_one_way(layer, forbidden):
    used = {name.removeprefix("sklearn_compose.").split(".")[0] for name in imports(ROOT / layer)}
    assert "numpy" in used
    assert not used & forbidden


def test_nothing_private_is_imported_from_scikit_learn():
    names = [name for name in imports(ROOT) if name.startswith("sklearn.")]
    assert names
    assert not [name for name in names if "._" in name]
