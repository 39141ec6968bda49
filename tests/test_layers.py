"""Imports run one way between the layers, and importing the package stays light."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxiv
from jaxiv.core.choices import ESTIMATORS, VARIANCES

LAYERS = {
    "jaxiv": ["core", "kernels", "execution", "data", "report", "simulation", "pipeline", "methods", "results", "cli"],
    "jaxiv.core": [
        "numerics",
        "clusters",
        "absorption",
        "estimators",
        "resampling",
        "variances",
        "inference",
        "interface",
    ],
    "jaxiv.data": ["formula", "text", "sources", "model"],
}
PACKAGE = Path(jaxiv.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Modules, wherever in the file the import stands."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in TREES else node.module


IMPORTS = {module: set(imported_by(module)) for module in TREES}


def layer_of(module, parent):
    name = module.removeprefix(f"{parent}.").partition(".")[0]
    return LAYERS[parent].index(name) if module.startswith(f"{parent}.") and name in LAYERS[parent] else None


@pytest.mark.parametrize("parent", LAYERS)
def test_a_layer_imports_only_those_before_it(parent):
    folder = PACKAGE.parent.joinpath(*parent.split("."))
    assert {path.parent.name for path in folder.glob("*/__init__.py")} == set(LAYERS[parent])
    places = {
        (module, other): (layer_of(module, parent), layer_of(other, parent))
        for module in TREES
        for other in IMPORTS[module]
    }
    inside = {pair: layers for pair, layers in places.items() if None not in layers}
    assert inside
    assert [pair for pair, (own, other) in inside.items() if other > own] == []


def test_formulas_know_no_data_and_sources_no_formula():
    def reached(folder):
        return {
            other.split(".")[2]
            for it in TREES
            if it.startswith(f"jaxiv.data.{folder}")
            for other in IMPORTS[it]
            if other.startswith("jaxiv.data.")
        }

    assert reached("formula") == {"formula"}
    assert "formula" not in reached("sources") | reached("text")


def test_there_is_no_circle():
    """The two lists of public names import on demand, so they are left out."""
    inner = set(TREES) - {"jaxiv", "jaxiv.core"}
    assert len(list(graphlib.TopologicalSorter({it: IMPORTS[it] & inner for it in inner}).static_order())) == len(inner)


def test_no_two_classes_have_one_name():
    names = Counter(node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_their_table_branches_on_the_names_of_estimators_and_variances():
    names = {*VARIANCES, *ESTIMATORS} - {"2sls"}  # which names a procedure too
    branches = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare | ast.MatchValue | ast.Dict) and module not in ("jaxiv", "jaxiv.core.choices")
        for part in (node.keys if isinstance(node, ast.Dict) else ast.walk(node))
        if isinstance(part, ast.Constant) and part.value in names
    ]
    assert branches == []


@pytest.mark.parametrize("package", ["jax", "formulaic"])
def test_a_package_is_imported_before_its_parts(package):
    """`import jax.numpy` locks the part and then the package, and so breaks another thread's `import jax`."""
    for module, tree in TREES.items():
        nodes = tree.body if package == "jax" else ast.walk(tree)  # a function that imports JAX's parts has its arrays
        imports = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
        names = [getattr(node, "module", None) or node.names[0].name for node in imports]
        assert next((name for name in names if name.partition(".")[0] == package), package) == package, module


def test_the_core_knows_arrays_alone():
    outside = {other.split(".")[0] for it in TREES if it.startswith("jaxiv.core") for other in IMPORTS[it]}
    assert outside - set(sys.stdlib_module_names) <= {"jax", "jaxiv", "jaxtyping", "numpy", "scipy"}


@pytest.mark.parametrize("command", ["", "compare", "fit", "demo", "simulate", "plan", "reproduce"])
def test_help_imports_nothing_heavy(command):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxiv", *command.split(), "--help"], capture_output=True, text=True
    )
    assert run.stdout.startswith("usage: jaxiv")
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas"}


@pytest.mark.parametrize("module", [jaxiv, jaxiv.core, jaxiv.designs, jaxiv.theory], ids=lambda it: it.__name__)
def test_public_names_exist_and_are_in_the_manual(module):
    manual = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if not hasattr(module, name) or name not in manual] == []
