"""Writes a function as a Python file, with the imports, definitions and constants that it uses.

Names are followed by their present values, and not by the statements that set them. So a function travels from a
notebook as it does from a file, and a constant that was computed or read from the command line travels as its value.
"""

import ast
import builtins
import functools
import inspect
import symtable
import sys
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from kubeloop.errors import InputError
from kubeloop.sdk.constants import describe, literal
from kubeloop.sdk.definitions import Definition, find_definition, original_of
from kubeloop.sdk.worker import ENTRY

_ABSENT = object()
_WHAT_TRAVELS = (
    "Only imports, functions, classes and plain constants travel. "
    "Create it inside the function, or pass a class and create it in __init__"
)


@dataclass(frozen=True)
class FunctionSource:
    text: str
    code: str  # The text without the origins of its definitions, so that moving them changes nothing.


def function_source(function: Any) -> FunctionSource:
    """Raises InputError, naming the first thing that cannot travel."""
    target, arguments = function, []
    if isinstance(function, functools.partial):
        target = function.func
        given = [*(("", value) for value in function.args), *((f"{k}=", v) for k, v in function.keywords.items())]
        for keyword, value in given:
            if (written := literal(value)) is None:
                raise InputError(f"the argument {keyword}{value!r:.80} of the partial cannot travel. {_WHAT_TRAVELS}")
            arguments.append(keyword + written)
    if not callable(target) or inspect.ismethod(target) or not hasattr(target, "__name__"):
        advice = "pass a function, or a class. For arguments, pass functools.partial(TheClass, ...)"
        raise InputError(f"{target!r:.80} cannot travel: {advice}")
    if inspect.isclass(target) and not any("__call__" in vars(each) for each in target.__mro__):
        raise InputError(f"the class {target.__name__} needs a method __call__(self, item): or wrap it in a function")
    collector = _Collector(getattr(original_of(target), "__module__", None))
    name = own if (own := getattr(original_of(target), "__name__", "")).isidentifier() else "anonymous"
    collector.add(name, target, user="")
    if inspect.isclass(target):
        name = f"{name}({', '.join(arguments)})"
    elif arguments:
        collector.imports.add("import functools")
        name = f"functools.partial({', '.join([name, *arguments])})"
    return collector.source(f"{ENTRY} = {name}")


class _Collector:
    def __init__(self, home: str | None) -> None:
        self._home = home  # The module whose definitions travel as source. Anything from another is imported.
        self._values: dict[str, Any] = {}
        self._definitions: dict[str, Definition] = {}
        self._constants: dict[str, str] = {}
        self._aliases: list[str] = []
        self.imports: set[str] = set()

    def add(self, name: str, value: Any, user: str, imports: Mapping[str, str] = {}) -> None:
        """Makes `name` mean `value` in the file. `user` is the definition that reads it, with the imports near it."""
        subject = f"`{name}`, which {user} uses," if user else f"`{name}`"
        if name in self._values:
            if self._values[name] is not value and (literal(value) or "") != self._constants.get(name):
                raise InputError(f"{subject} cannot travel, since two different values have that name: rename one")
            return
        self._values[name] = value
        if name == "__file__":
            raise InputError(f"{subject} cannot travel, since the file stays on this machine")
        if (written := literal(value)) is not None:
            self._constants[name] = written
        elif self._is_from_home(value) and not (not user and _is_compiled(value)):
            self._add_definition(name, value, subject)
        elif statement := imports.get(name) or _import_of(name, value):
            self.imports.add(statement)
        else:
            raise InputError(f"{subject} cannot travel, since it holds {describe(value)}. {_WHAT_TRAVELS}")

    def _is_from_home(self, value: Any) -> bool:
        is_defined = inspect.isclass(value) or (callable(value) and inspect.isroutine(original_of(value)))
        return is_defined and not inspect.ismethod(value) and original_of(value).__module__ == self._home

    def _add_definition(self, name: str, value: Any, subject: str) -> None:
        try:
            definition = find_definition(value, name)
        except InputError as error:
            raise InputError(f"{subject} cannot travel, since {error}") from None
        if definition.name != name:
            self.add(definition.name, value, user="")
            self._aliases.append(f"{name} = {definition.name}")
            return
        if any(getattr(node, "attr", "") == "__subclasses__" for node in ast.walk(definition.node)):
            raise InputError(f"{subject} cannot travel, since __subclasses__() would miss classes: list them by name")
        self._definitions[name] = definition
        for used, is_needed in sorted(_names_read_by(definition).items()):
            if used in definition.variables and used != "__name__":
                self.add(used, definition.variables[used], name, _imports_in(definition))
                self.imports.update(_submodule_imports(used, definition))
            elif is_needed and not hasattr(builtins, used):
                raise InputError(f"`{used}`, which {name} uses, cannot travel, since it is not defined")

    def source(self, entry: str) -> FunctionSource:
        definitions = sorted(self._definitions.values(), key=lambda each: each.order)
        constants = [f"{name} = {written}" for name, written in sorted(self._constants.items())]
        head = "\n\n".join(filter(None, ("\n".join(sorted(self.imports, key=_plain_first)), "\n".join(constants))))
        tail = "\n".join([*self._aliases, entry])
        marked = [f"# kubeloop: from {each.file}, line {each.line}\n{each.text}" for each in definitions]
        text = "\n\n\n".join(filter(None, (head, *marked, f"# kubeloop: from <kubeloop.map>, line 1\n{tail}\n")))
        return FunctionSource(text, "\n".join([head, *sorted(each.text for each in definitions), tail]))


def _plain_first(statement: str) -> tuple[bool, str]:
    return statement.startswith("from"), statement


def _is_compiled(value: Any) -> bool:
    return not inspect.isclass(value) and not inspect.isfunction(original_of(value))


def _names_read_by(definition: Definition) -> dict[str, bool]:
    """The names that the definition reads from outside itself, and whether it cannot do without each."""

    def read_in(table: symtable.SymbolTable) -> Iterator[str]:
        for symbol in table.get_symbols():
            # A class body may read an outer name and then set it, as in `size = size`.
            is_outer = symbol.is_global() or (table.get_type() == "class" and symbol.get_name() in definition.variables)
            if is_outer and (symbol.is_referenced() or symbol.is_declared_global()):
                yield symbol.get_name()
        for child in table.get_children():
            yield from read_in(child)

    # Annotations are not evaluated in the worker. A dataclass or a pydantic model still looks up those of its fields.
    text = f"from __future__ import annotations\n{definition.text}"
    try:
        needed = dict.fromkeys(read_in(symtable.symtable(text, definition.file, "exec")), True)
    except SyntaxError as error:
        raise InputError(f"`{definition.name}` cannot travel out of the function that it is in: {error.msg}") from None
    classes = (node for node in ast.walk(definition.node) if isinstance(node, ast.ClassDef))
    fields = (field.annotation for node in classes for field in node.body if isinstance(field, ast.AnnAssign))
    return {node.id: False for field in fields for node in ast.walk(field) if isinstance(node, ast.Name)} | needed


def _imports_in(definition: Definition) -> dict[str, str]:
    """By name, the `from` imports in the definition's file that still give what the name holds."""
    found = {}
    for node in ast.walk(definition.tree):
        if isinstance(node, ast.ImportFrom):
            package = str(definition.variables.get("__package__") or "").rsplit(".", node.level - 1)[0]
            module = ".".join(filter(None, (package if node.level else "", node.module)))
            for alias in node.names:
                name, imported = alias.asname or alias.name, getattr(sys.modules.get(module), alias.name, _ABSENT)
                if definition.variables.get(name) is imported:
                    found[name] = f"from {module} import {ast.unparse(alias)}"
    return found


def _import_of(name: str, value: Any) -> str | None:
    """An import that gives the value, from the shortest name of a module that has it."""
    if isinstance(value, types.ModuleType):
        return f"import {value.__name__}" + f" as {name}" * (name != value.__name__)
    own = getattr(value, "__name__", None) or getattr(value, "_name", None) or name
    parts = str(getattr(value, "__module__", None) or type(value).__module__).split(".")
    for module in (".".join(parts[:length]) for length in range(1, len(parts) + 1)):
        if module != "__main__" and getattr(sys.modules.get(module), str(own), None) is value:
            return f"from {module} import {own}" + f" as {name}" * (name != own)
    return None


def _submodule_imports(name: str, definition: Definition) -> Iterator[str]:
    """`import urllib.request` binds only `urllib`, so the dotted names in the source must show what else to import."""
    if isinstance(module := definition.variables[name], types.ModuleType) and module.__name__ == name:
        for node in ast.walk(definition.node):
            dotted = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            if dotted.startswith(f"{name}.") and dotted in sys.modules:
                yield f"import {dotted}"
