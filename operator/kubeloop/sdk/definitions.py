"""Finds the source of a function or a class, in a file or in a notebook's cell."""

import ast
import contextlib
import inspect
import linecache
import sys
import types
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from kubeloop.errors import InputError
from kubeloop.sdk.changes import change_in_class, change_in_function

_NO_SOURCE = "its source cannot be read: define it with `def` or `class`, in a file or in a cell with no magic"

_Node = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.Lambda


@dataclass(frozen=True)
class Definition:
    name: str
    file: str
    line: int
    text: str
    node: _Node
    tree: ast.Module  # Of the whole file.
    variables: Mapping[str, Any]  # What it can read from outside itself.
    order: tuple[float, int]  # A decorator or a base class sorts before its user.


def find_definition(value: Any, name: str) -> Definition:
    """`name` is what a lambda is to be called. Raises InputError with a clause that says why there is no source."""
    if inspect.isclass(value):
        return _class(value)
    function = original_of(value)
    if len(getattr(value, "registry", ())) > 1:
        raise InputError("other statements have registered functions with it: choose between them with `if`")
    if not inspect.isfunction(function):
        raise InputError(_NO_SOURCE)
    code = function.__code__
    found = [
        node
        for node in _nodes(code.co_filename)
        if getattr(node, "name", "<lambda>") == code.co_name and _first_line(node) == code.co_firstlineno
    ]
    if len(found) != 1:
        raise InputError("its line has several lambdas: use `def`" if found else _NO_SOURCE)
    if function is not value and not getattr(found[0], "decorator_list", None):
        raise InputError(f"it was wrapped after its definition: put the decorator above `def {code.co_name}`")
    bound = function.__globals__.get(code.co_name) if code.co_name == code.co_qualname else None
    if function is value and getattr(found[0], "decorator_list", None) and bound is not value:
        raise InputError(f"the decorator of `{code.co_name}` has replaced it: use functools.wraps in the decorator")
    definition = _definition(found[0], name, code.co_filename, function.__globals__, [function])
    if change := change_in_function(definition.node, function, definition.variables):
        raise InputError(change)
    return definition


def original_of(value: Any) -> Any:
    """The function below any decorators, also if they do not use functools.wraps."""
    original = inspect.unwrap(value)
    pending, seen = [original], set()
    while pending:
        if inspect.isfunction(each := inspect.unwrap(pending.pop())) and each not in seen:
            seen.add(each)
            if (
                each.__code__.co_name == each.__code__.co_qualname
                and each.__globals__.get(each.__code__.co_name) is value
            ):
                return each
            pending += (held for held in _enclosed_by(each).values() if callable(held))
    return original


def _enclosed_by(function: types.FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has not been set.
            variables[name] = cell.cell_contents
    return variables


def _class(cls: type) -> Definition:
    """A class does not know its file, but its methods do. One with no method is found by its name and its values."""
    methods = [each for each in _functions_of(cls) if each.__code__.co_qualname.startswith(f"{cls.__qualname__}.")]
    module = sys.modules.get(cls.__module__)
    own_file = getattr(module, "__file__", None)
    files = [methods[0].__code__.co_filename] if methods else [own_file] if own_file else _notebook_cells()
    changes = []
    for file in files:
        found = [node for node in _nodes(file) if isinstance(node, ast.ClassDef) and node.name == cls.__name__]
        if methods:
            line = methods[0].__code__.co_firstlineno
            found = [node for node in found if node.lineno <= line <= (node.end_lineno or 0)]
        for node in reversed(found):
            variables = methods[0].__globals__ if methods else vars(module) if module else {}
            bases = {base.__name__: base for base in cls.__bases__ if "<locals>" in base.__qualname__}
            definition = _definition(node, cls.__name__, file, variables, methods, bases)
            if not (change := change_in_class(node, cls, definition.variables)):
                return definition
            changes.append(change)
    raise InputError(changes[0] if changes else _NO_SOURCE)


def _notebook_cells() -> list[str]:
    """Newest first. A notebook puts each cell in linecache, with no time of modification."""
    return [file for file, entry in reversed([*linecache.cache.items()]) if len(entry) == 4 and entry[1] is None]


def _functions_of(cls: type) -> Iterator[types.FunctionType]:
    for member in vars(cls).values():
        inner = getattr(member, "__func__", None) or getattr(member, "fget", None) or member
        if callable(inner) and inspect.isfunction(function := inspect.unwrap(inner)):
            yield function


def _definition(
    node: _Node,
    name: str,
    file: str,
    module: dict[str, Any],
    functions: list[types.FunctionType],
    bases: dict[str, Any] | None = None,
) -> Definition:
    enclosing = dict(bases or {})
    for function in functions:
        enclosing |= _enclosed_by(function)
    enclosing.pop("__class__", None)
    whole, line = _text_of(file), _first_line(node)
    if isinstance(node, ast.Lambda):
        text = f"{name} = ({ast.get_source_segment(whole, node)})"
    else:
        name, text = node.name, "\n".join(whole.split("\n")[line - 1 : node.end_lineno])
        if node.col_offset:  # Removing the indentation would change any string of several lines.
            text, line = f"if True:\n{text}", line - 1
    # The lines of a notebook's cells say nothing of their order, but the order of its variables does.
    position = float("inf") if module.get("__file__") or name not in module else [*module].index(name)
    order = position, line + 10**9 * bool(node.col_offset and name not in module)
    return Definition(name, file, line, text, node, _parsed(whole), ChainMap(enclosing, module), order)


def _first_line(node: _Node) -> int:
    return min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))


def _text_of(file: str) -> str:
    return "".join(linecache.getlines(file))


def _nodes(file: str) -> list[_Node]:
    return [node for node in ast.walk(_parsed(_text_of(file))) if isinstance(node, _Node)]


@lru_cache(maxsize=32)
def _parsed(text: str) -> ast.Module:
    try:
        return ast.parse(text)
    except SyntaxError:
        return ast.parse("")
