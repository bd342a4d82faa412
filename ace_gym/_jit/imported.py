"""The code that Python has imported, which the files on disk may no longer hold.

An upgrade or an edit can change those files under a running program.
"""

import ast
import hashlib
import inspect
import linecache
import math
from collections.abc import Iterable, Iterator
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from ace_gym._jit.kinds import Array, Function, is_record, members


class NoSource(Exception):
    """The source of an imported function is gone."""


def fingerprint(entries: Iterable[Function]) -> str:
    """Return a digest of the functions, records and constants that the entries reach."""
    numbered: dict[Any, int] = {}

    def describe(thing: Any) -> Any:
        if isinstance(thing, list | Array):
            return [describe(part) for part in thing]
        if not (inspect.isfunction(thing) or is_record(thing)):
            return thing if isinstance(thing, int | float) else _name(thing)
        if thing in numbered:
            return numbered[thing], "again"
        numbered[thing] = len(numbered)
        kinds = [(name, describe(kind)) for name, kind in members(thing).items()]
        if is_record(thing):
            return kinds, thing._field_defaults
        used = [(name, describe(value)) for name, value in _globals_used(thing)]
        return _summary(thing.__code__), thing.__defaults__, thing.__kwdefaults__, kinds, used

    return _digest([describe(entry) for entry in entries])


def module_fingerprint(modules: Iterable[Any]) -> str:
    """Return a digest of whole modules. Call it as they are imported: it asks their loaders."""
    loaders = [(getattr(each.__loader__, "get_code", None), each.__name__) for each in modules]
    return _digest([_summary(get_code and get_code(name)) for get_code, name in loaders])


def syntax_tree(function: Function) -> ast.FunctionDef:
    """Return the function's definition, if its file still holds the code that was imported."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    if not text:
        raise NoSource(f"the source of {function.__module__} is not installed")
    if found := _definitions(text).get(repr(_summary(code))):
        return found
    raise NoSource(f"{code.co_filename} has changed since it was imported, so restart Python")


@cache
def _definitions(text: str) -> dict[str, ast.FunctionDef]:
    """Return the functions of a module, by the summaries of their code."""
    try:
        tree = ast.parse(text)
        codes = compile(tree, "", "exec", dont_inherit=True).co_consts
    except (SyntaxError, ValueError):
        return {}
    nodes = {node.lineno: node for node in tree.body if isinstance(node, ast.FunctionDef)}
    return {
        repr(_summary(code)): nodes[code.co_firstlineno]
        for code in codes
        if isinstance(code, CodeType) and code.co_firstlineno in nodes
        if code.co_name == nodes[code.co_firstlineno].name
    }


def _summary(code: Any) -> Any:
    """Return what a code object does, without the path of its file."""
    if isinstance(code, frozenset):
        return sorted(map(repr, code))
    if not isinstance(code, CodeType):
        return code
    constants = [_summary(constant) for constant in code.co_consts]
    names = code.co_name, code.co_names, code.co_varnames
    return code.co_code, constants, names, code.co_firstlineno, code.co_linetable


def _globals_used(function: Function) -> Iterator[tuple[str, Any]]:
    """Yield the globals that a function names, and what it may name inside modules and classes."""
    names = function.__code__.co_names
    spaces, seen = [function.__globals__], {id(np), id(math)}
    for space in spaces:
        for name in filter(space.__contains__, names):
            yield name, (value := space[name])
            if isinstance(value, ModuleType | type) and id(value) not in seen:
                seen.add(id(value))
                spaces.append(dict(vars(value)))


def _name(thing: Any) -> str:
    return getattr(thing, "__name__", type(thing).__name__)


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()
