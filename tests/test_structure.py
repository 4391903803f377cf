"""What docs/architecture.md and the reference say of the package as a whole."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import pyomo_mersp
from pyomo_mersp import bounds, data, plots, trees

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "pyomo_mersp"
# A module may import its own layer and those after it. The longest match names its layer.
LAYERS = [
    ["__main__", "precompile", "cli"],
    ["__init__"],
    ["network"],
    ["plots", "trees"],
    ["modeling"],
    ["search"],
    ["search.published", "search.field"],
    ["search.presolve"],
    ["search.design"],
    ["search.single_block"],
    ["search.general"],
    ["search.core"],
    ["search.driver"],
    ["search.rest"],
    ["search.explorer", "search.settings", "search.tree"],
    ["bounds"],
    ["data"],
    ["numerics"],
    ["problem"],
    ["errors", "extras", "files", "moved", "version"],
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def depth(module):
    layers = [name for name in DEPTHS if f"{module}.".startswith(f"{name}.")]
    return DEPTHS[max(layers, key=len, default="__init__")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layers():
    upwards = []
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in imports(path):
            package, _, inner = name.partition(".")
            if package == "pyomo_mersp" and inner and depth(inner) < depth(module):
                upwards.append(f"{module} imports {inner}")
            if package == "pyomo" and depth(module) > DEPTHS["modeling"]:
                upwards.append(f"{module} imports {name}")
    assert upwards == []


PUBLIC = {
    name: getattr(module, name)
    for module in (pyomo_mersp, bounds, data, plots, trees)
    for name in module.__all__
    if callable(getattr(module, name)) and name != "DataWarning"
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_names_every_argument(name):
    public = PUBLIC[name]
    signature = inspect.signature(public.__init__ if inspect.isclass(public) else public)
    arguments = {
        parameter.name
        for parameter in signature.parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    assert arguments - {"self"} - set(re.findall(r"\w+", public.__doc__)) == set()
