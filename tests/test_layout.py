"""The rules that keep the design readable: what may import what, and one binding a statement."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = [ROOT / "navindex", ROOT / "adapters" / "navindex_adapters", ROOT / "eval" / "navindex_eval"]
# A part imports only from the lines above its own.
LAYERS = [
    {"errors", "runtime"},
    {"conversion"},
    {"checks", "kernels"},
    {"graph", "spaces"},
    {"codes", "proof", "paper", "constructions"},
    {"storage"},
    {"builders", "search"},
    {"tuning", "joins"},
    {"index", "methods", "formats"},
    {"cli", "__init__"},
    {"__main__"},
]
# What checks a graph, and what a reader of the paper needs, owe nothing to the fast paths.
KEPT_FROM = {
    "proof": ("navindex.codes", "navindex.kernels.vector", "navindex.kernels.dot", "navindex.kernels.tile"),
    "formats": ("navindex.builders", "navindex.search", "navindex.tuning"),
}


def module_name(path, package):
    return ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {
    module_name(path, package): ast.parse(path.read_text(encoding="utf-8"))
    for package in PACKAGES
    for path in package.rglob("*.py")
}


def imports_of(tree):
    """Every module that a tree imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in TREES else node.module for name in names)


def part_of(module):
    return (*module.split("."), "__init__")[1]


def layer_faults(trees):
    level = {part: number for number, layer in enumerate(LAYERS) for part in layer}
    for module, tree in trees.items():
        part = part_of(module)
        for imported in imports_of(tree) if module.split(".")[0] == "navindex" else ():
            top = imported.split(".")[0]
            is_public = imported == "navindex" and part in ("cli", "builders")  # A checkpoint notes the version.
            is_other_part = top == "navindex" and part_of(imported) != part and not is_public
            if (
                top in ("navindex_adapters", "navindex_eval")
                or (is_other_part and level[part_of(imported)] >= level[part])
                or imported.startswith(KEPT_FROM.get(part, ()))
                or (top == "numba" and not module.startswith("navindex.kernels.compiler"))
            ):
                yield module, imported


def test_imports_run_downward():
    assert not list(layer_faults(TREES))


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("navindex.search.walk.beam", "from navindex.builders.hybrid import arrange"),
        ("navindex.builders.update", "def late():\n    from navindex.search import plan"),
        ("navindex.search.plan", "from navindex.tuning.fit import tune"),
        ("navindex.proof.pairs", "import navindex.kernels.tile"),
        ("navindex.index.state", "from numba.core import cgutils"),
        ("navindex.cli.build", "import navindex_adapters"),
    ],
)
def test_an_import_across_the_layers_is_noticed(module, line):
    assert list(layer_faults({module: ast.parse(line)}))


def test_no_modules_import_each_other_in_a_circle():
    # `navindex` itself loads its names on first use, so importing it starts no circle.
    needs = {module: set(imports_of(tree)) & TREES.keys() - {module, "navindex"} for module, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(needs).static_order()) == TREES.keys()


def test_nothing_outside_the_index_touches_its_private_attributes():
    owner = TREES["navindex.index.navigable"]
    private = {node.attr for node in ast.walk(owner) if isinstance(node, ast.Attribute)}
    private = {name for name in private if name.startswith("_") and not name.endswith("__")}
    private -= {"_asdict", "_replace"}  # A named tuple's, and public.
    assert "_manager" in private
    touched = [
        (module, node.attr)
        for module, tree in TREES.items()
        if not module.startswith("navindex.index")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr in private and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert not touched


def test_no_statement_binds_unrelated_names():
    packed = [
        (module, node.lineno)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
        if set(map(ast.unparse, node.targets[0].elts)) != set(map(ast.unparse, node.value.elts))  # Not a swap.
    ]
    assert not packed
