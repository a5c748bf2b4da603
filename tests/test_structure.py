"""Imports point down the layers of docs/architecture.md, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import skexperts

ROOT = Path(skexperts.__file__).parents[1]
LAYERS = [
    ["evaluation", "river", "_estimators"],
    ["_online"],
    ["_experts"],
    ["_mixing"],
    ["combiners", "losses"],
    ["_passes", "_engine"],
    ["_data"],
    ["_storage"],
]


def imports():
    """Return the modules of ours that each one imports, also inside functions or for types."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "skexperts").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[module] |= {name if name in paths else node.module for name in names}
    return graph


def test_no_files_import_each_other_in_a_circle():
    graph = imports()
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph) > 100


def test_imports_point_down():
    depth = {f"skexperts.{name}": j for j, layer in enumerate(LAYERS) for name in layer}

    def layer(module):
        return depth.get(".".join(module.split(".")[:2]))

    pairs = [(module, used) for module, its in imports().items() for used in its]
    pairs = [pair for pair in pairs if None not in map(layer, pair)]
    assert pairs
    assert [(module, used) for module, used in pairs if layer(used) < layer(module)] == []
