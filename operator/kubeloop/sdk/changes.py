"""Finds where a definition's source, run again now, would not give the function or the class that the caller has.

Defaults and class attributes were evaluated when they were defined. Since then, a notebook may have changed them or the
variables that they read. Only expressions that call nothing are checked, since evaluating those has no effect.
"""

import ast
import enum
import inspect
from collections.abc import Mapping
from typing import Any

from kubeloop.sdk.constants import literal

_ADVICE = "run its definition again, or pass the value with functools.partial"


def change_in_function(node: ast.AST, function: Any, variables: Mapping[str, Any]) -> str | None:
    assert isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
    # A decorator may set attributes, and will set them again.
    if not getattr(node, "decorator_list", None) and (extra := next((k for k in vars(function) if k[0] != "_"), None)):
        return f"`{extra}` was added to it after its definition: use a constant, or pass a class"
    written, live = node.args, function.__defaults__ or ()
    names = [argument.arg for argument in (*written.posonlyargs, *written.args)]
    defaults = [*zip(reversed(names), reversed(written.defaults), reversed(live), strict=False)]
    for argument, default in zip(written.kwonlyargs, written.kw_defaults, strict=True):
        defaults += [(argument.arg, default, (function.__kwdefaults__ or {}).get(argument.arg))] if default else []
    changes = (_change(f"default for `{name}`", expression, value, variables) for name, expression, value in defaults)
    return next(filter(None, changes), None)


def change_in_class(node: ast.ClassDef, cls: type, variables: Mapping[str, Any]) -> str | None:
    own, fields = vars(cls), set()
    assigned: dict[str, ast.expr] = {}
    for statement in node.body:
        match statement:
            case ast.AnnAssign(target=ast.Name(id=name), value=value):
                fields.add(name)
                assigned |= {name: value} if value else {}
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                assigned[name] = value
    inside = {**variables, **{name: own[name] for name in assigned if name in own}}
    # A dataclass keeps its defaults apart from its attributes, and a NamedTuple or a pydantic model only there.
    described = own.get("__dataclass_fields__") or own.get("__pydantic_fields__") or {}
    defaults = {name: field.default for name, field in described.items()} | own.get("_field_defaults", {})
    for name, expression in assigned.items():
        scope = variables if isinstance(expression, ast.Name) and expression.id == name else inside
        for value in (each[name] for each in (own, defaults) if name in each):
            if change := _change(f"`{name}`", expression, value.value if type(cls) is enum.EnumType else value, scope):
                return change
    for method in node.body:
        function = own.get(method.name) if isinstance(method, ast.FunctionDef | ast.AsyncFunctionDef) else None
        is_plain = inspect.isfunction(function) and function.__code__.co_firstlineno == method.lineno
        if is_plain and (change := change_in_function(method, function, inside)):
            return change
    if not {name for name in fields if name[:2] != "__"} <= inspect.get_annotations(cls).keys():
        return "its fields are not those of its source: run its definition again"
    stored = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    added = (name for name, value in own.items() if name not in stored and name[0] != "_" and literal(value))
    if cls.__bases__ == (object,) and type(cls) is type and (extra := next(added, None)):
        return f"`{extra}` was added to it after its definition: set it in the class"
    return None


def _change(what: str, expression: ast.expr, value: Any, variables: Mapping[str, Any]) -> str | None:
    if (live := literal(value)) is None or any(isinstance(each, ast.Call) for each in ast.walk(expression)):
        return None
    try:
        fresh = literal(eval(compile(ast.Expression(expression), "<default>", "eval"), dict(variables)))
    except Exception as error:
        fresh = repr(error)
    return (
        None if fresh in (live, None) else f"its {what} is {live:.80}, and its source now gives {fresh:.80}: {_ADVICE}"
    )
