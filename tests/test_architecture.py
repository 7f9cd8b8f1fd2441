import ast
import inspect
import pkgutil
import re
from graphlib import TopologicalSorter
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
    "objectives": {"engine", "data"},
    "certificates": {"data", "objectives", "inputs"},
    "inputs": {"data", "objectives"},
    "splits": {"inputs"},
    "training": {"engine", "data", "objectives", "certificates"},
    "estimators": {"engine", "data", "objectives", "certificates", "inputs", "splits", "training"},
    "portfolio": {"engine", "data", "objectives", "inputs", "splits", "training", "estimators"},
}
LAYERS["model_selection"] = {"portfolio", "estimators", *LAYERS["estimators"]}
LAYERS["plotting"] = {"metrics", "model_selection", *LAYERS["model_selection"]}
FOLDERS = [init.parent for init in ROOT.rglob("__init__.py")]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    own = [name.split(".")[1] for name in imports(ROOT / layer) if name.startswith(ROOT.name)]
    assert own
    assert {name for name in own if not name.startswith("_")} <= {layer, *LAYERS[layer]}


def test_no_import_runs_in_a_circle():
    files = {
        ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): file
        for file in ROOT.rglob("*.py")
    }

    def modules(file):
        names = imports(file.parent, file.name)
        return {name if name in files else name.rpartition(".")[0] for name in names}

    graph = {name: modules(file) - {name} for name, file in files.items()}
    assert set(TopologicalSorter(graph).static_order()) >= files.keys()


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("numba", {"data/kernels"}),
        ("dask", {"data"}),
        ("matplotlib", {"plotting"}),
        (
            "sklearn",
            {".", "inputs", "estimators", "estimators/fairness", "portfolio"}
            | {"splits", "model_selection", "plotting"},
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
        "estimators.portfolio:MeanVariancePortfolio",
        "inputs.portfolio.limits:LinearLimit",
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


ESTIMATOR_CLASSES = {
    node.name
    for file in [*(ROOT / "estimators").rglob("*.py"), ROOT / "portfolio/estimator.py"]
    for node in ast.parse(file.read_text()).body
    if isinstance(node, ast.ClassDef) and node.bases and "NamedTuple" not in ast.unparse(node.bases)
}
PORTFOLIO, CLASSIFIER = (
    set(inspect.signature(kind).parameters)
    for kind in (sklearn_compose.MeanVariancePortfolio, sklearn_compose.RiskAverseClassifier)
)
#: The arguments and attributes that some of our risk estimators have and others lack.
TELLTALES = (PORTFOLIO ^ CLASSIFIER) | {"weights_", "coef_", "intercept_", "groups_"}
#: Private by their spelling only: a named tuple's interface.
PROTOCOLS = {"_replace", "_fields"}


def intrusions(source):
    """Return the code that uses another object's private members, or branches on its kind."""
    nodes = list(ast.walk(ast.parse(source)))
    refusals = {
        part
        for node in nodes
        if isinstance(node, ast.If) and isinstance(node.body[0], ast.Raise)
        for part in ast.walk(node.test)
    }

    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in PROTOCOLS

    def intrudes(node):
        match node:
            case ast.Attribute(value=owner, attr=name):
                return is_private(name) and ast.unparse(owner) not in ("self", "cls")
            case ast.Call(ast.Name("hasattr" | "getattr"), [_, ast.Constant(name), *_]):
                return is_private(name) or (name in TELLTALES and node not in refusals)
            case ast.Call(ast.Name("isinstance" | "issubclass"), [_, kinds]) | ast.Compare(
                ast.Call(ast.Name("type")), _, [kinds]
            ):
                named = set(re.findall(r"\w+", ast.unparse(kinds)))
                return bool(named & ESTIMATOR_CLASSES) and node not in refusals
        return False

    return [ast.unparse(node) for node in nodes if intrudes(node)]


def test_tools_use_no_private_member_of_an_estimator_and_never_ask_its_kind():
    files = [*ROOT.glob("model_selection/*.py"), *ROOT.glob("plotting/*.py"), ROOT / "metrics.py"]
    found = {file.name: intrusions(file.read_text()) for file in files}
    assert not {name: code for name, code in found.items() if code}


@pytest.mark.parametrize(
    "source",
    [
        "model._losses(X, y)",
        "self.template._risk()",
        "getattr(model, '_sensitive', None)",
        "hasattr(model, 'budget')",
        "sign = -1 if isinstance(model, Ridge | sc.MeanVariancePortfolio) else 1",
        "if type(model) is RiskAverseClassifier: pass",
    ],
)
def test_an_intrusion_is_found(source):
    assert len(intrusions(source)) == 1
