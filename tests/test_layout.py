"""The rules of the layout that import-linter, which holds the order of imports, cannot see."""

import ast
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for folder in ("ace_gym", "envs")
    for path in (ROOT / folder).rglob("*.py")
}
NODES = [(path, node) for path, tree in TREES.items() for node in ast.walk(tree)]


def package(path):
    return "envs" if path.parts[0] == "envs" else path.parts[1].removesuffix(".py")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_package_touches_the_private_attributes_of_another():
    owners, uses = defaultdict(set), []
    for path, node in NODES:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            owners[node.name].add(package(path))
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            owners[node.id].add(package(path))
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                uses.append((path, node))
            elif isinstance(node.ctx, ast.Store):
                owners[node.attr].add(package(path))
    # A name that none of ours owns belongs to a library, as does a named tuple's `_fields`.
    foreign = [
        f"{path}:{node.lineno} {ast.unparse(node)}"
        for path, node in uses
        if owners[node.attr] and package(path) not in owners[node.attr] and node.attr != "_fields"
    ]
    foreign += [
        f"{path}:{node.lineno} {node.module}.{alias.name}"
        for path, node in NODES
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith("ace_gym.")
        for alias in node.names
        if is_private(alias.name) and node.module.split(".")[1] != package(path)
    ]
    assert not foreign, "\n".join(foreign)


def test_the_environments_import_each_other_in_no_circle():
    imports = defaultdict(set)
    for path, node in NODES:
        if package(path) == "envs" and isinstance(node, ast.ImportFrom):
            if node.module == "ace_gym.envs":
                imports[path.stem] |= {alias.name for alias in node.names}
            elif node.module.startswith("ace_gym.envs."):
                imports[path.stem].add(node.module.split(".")[2])
    assert "inventory" in TopologicalSorter(imports).static_order()


def test_every_package_is_installed_and_has_its_place_in_the_docs():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    folders = {".".join(path.parent.parts).replace("envs", "ace_gym.envs") for path in TREES}
    assert folders == set(settings["tool"]["setuptools"]["packages"])
    page = (ROOT / "docs" / "development.md").read_text("utf-8")
    assert [name for name in folders if f"`{name.split('.')[-1]}" not in page] == []
