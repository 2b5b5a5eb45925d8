"""The child process of sandbox.py. It imports nothing from kubeloop, so that it starts quickly and stays small."""

import contextlib
import datetime
import functools
import json
import marshal
import math
import os
import re
import resource
import signal
import sys
import time
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cel_expr_python import cel
from cel_expr_python.ext import ext_bindings, ext_encoders, ext_lists, ext_math, ext_optional, ext_strings

MEMORY, SECONDS, ROOTS = int(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]
TIME_SLICE_SECONDS = 0.05
OUT_OF_MEMORY = 3
T = cel.Type


class ExpressionFailure(Exception):
    """An expression or a schema check failed. The message is shown to the user."""


@dataclass
class RequestState:
    """The data of the current request, for the CEL functions that rewritten expressions call."""

    macros: list[tuple[str, str]] = field(default_factory=list)
    inputs: dict[str, Any] = field(default_factory=dict)
    mismatches: dict[int, tuple[str, str]] = field(default_factory=dict)


current = RequestState()


def type_name(value: Any) -> str:
    names = {bool: "a boolean", int: "a number", float: "a number", str: "a string", list: "a list", dict: "a map"}
    return names.get(type(value), f"a {type(value).__name__}".replace("datetime", "timestamp"))


def record_mismatch(number: int, left: list[Any], others: list[Any]) -> bool:
    """The CEL function `_compared`. Records that comparison `number` had operands of different types."""
    types = [type_name(other) for other in others if other is not None]
    if types and type_name(left[0]) not in types:
        current.mismatches.setdefault(number, (type_name(left[0]), types[0]))
    return True


def run_macro_in_parts(number: int, length: int, target: list[Any], outer: list[Any]) -> list[Any]:
    """The CEL function `_in_parts`. Runs macro `number` over target[0], `length` elements at a time.

    `outer` holds the variables of enclosing macros that this macro reads.
    """
    macro, source = current.macros[number]
    elements, results = list(target[0]), []
    inputs = {name: value for name, value in current.inputs.items() if name in source or "_in_parts" in source}
    for start in range(0, len(elements), length):
        results += value_of(source, _inputs=inputs, _part=elements[start : start + length], _outer=outer)
    if macro != "sortBy":
        return results
    if len(set(map(type, results))) > 1 or isinstance(results[0], list | dict | None):
        raise ExpressionFailure("the keys of sortBy must be of one type that has an order")
    return [elements[at] for at in sorted(range(len(elements)), key=results.__getitem__)]


def substring(text: str, start: int, end: int) -> str:
    if not 0 <= start <= end <= len(text):
        raise ExpressionFailure(
            f"substring({start}, {end}) does not fit a text of {len(text)}: math.least(...) can bound the end"
        )
    return text[start:end]


def sum_numbers(numbers: list[Any]) -> Any:
    if other_type := next((type_name(each) for each in numbers if type(each) not in (int, float)), None):
        raise ExpressionFailure(f"sum() takes numbers, and the list has {other_type.replace('a NoneType', 'null')}")
    return math.fsum(numbers) if float in map(type, numbers) else require_int64(sum(numbers))


def require_int64(number: int) -> int:
    if not -(2**63) <= number < 2**63:
        raise ExpressionFailure("an integer does not fit CEL's 64 bits")
    return number


TIME_CODES = [f"%{code}" for code in "YymdFHIpMSfTsjaAbBuwGVzZ%"]


def format_time(when: datetime.datetime | str, layout: str, zone: str = "UTC") -> str:
    if isinstance(when, str):
        try:
            when = datetime.datetime.fromisoformat(when)
        except ValueError:
            raise ExpressionFailure(f"{when!r} is not a time such as 2027-01-31T08:00:00Z") from None
    try:
        time_zone = datetime.UTC if zone == "UTC" else zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ExpressionFailure(f"there is no time zone {zone!r}: name one such as Europe/Paris") from None
    if unknown := set(re.findall("%.?", layout)) - set(TIME_CODES):
        raise ExpressionFailure(f"formatTime has no {min(unknown)}: it has {' '.join(TIME_CODES)}")
    if "%" not in layout:
        raise ExpressionFailure(f"the layout {layout!r} has no code: write one such as '%Y-%m-%d %H:%M:%S'")
    when = when.replace(tzinfo=when.tzinfo or datetime.UTC).astimezone(time_zone)
    # The C library's %s would ignore the time zone.
    return re.sub("%.", lambda code: f"{when.timestamp() // 1:.0f}" if code[0] == "%s" else f"{when:{code[0]}}", layout)


def decode_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            raise ExpressionFailure("json.decode: a key appears twice in one object, so a value would be lost")
        return entries

    try:
        value = to_json_value(
            json.loads(text, parse_int=lambda digits: require_int64(int(digits)), object_pairs_hook=unique)
        )
    except ValueError as error:
        raise ExpressionFailure(f"json.decode: {text[:60]!r} is not JSON: {error}") from None
    if re.search(r"(?<!\\)(\\\\)*\\u0000", text):
        raise ExpressionFailure("json.decode: a string has a NUL character, which CEL would cut")
    return value


def encode_json(value: Any) -> str:
    return json.dumps(to_json_value(value), ensure_ascii=False, separators=(",", ":"))


def declare_function(
    name: str, implementation: Callable[..., Any], return_type: Any, *signatures: list[Any], is_member: bool = False
) -> Any:
    overloads = [
        cel.Overload(
            f"{name}_{at}", return_type=return_type, parameters=parameters, is_member=is_member, impl=implementation
        )
        for at, parameters in enumerate(signatures)
    ]
    return cel.FunctionDecl(name, overloads)


# At run time, the library matches no argument to a parameter of type dyn. So each type needs its own overload.
JSON_TYPES = (T.NULL, T.BOOL, T.INT, T.UINT, T.DOUBLE, T.STRING, T.TIMESTAMP, T.DURATION, T.LIST, T.MAP)
TIME_FORMATS = [[time_type, *[T.STRING] * count] for time_type in (T.TIMESTAMP, T.STRING) for count in (1, 2)]
ENVIRONMENT = cel.NewEnv(
    variables=dict.fromkeys((*ROOTS, "_inputs", "_part", "_outer"), T.DYN),
    extensions=[
        ext_bindings.ExtBindings(),
        ext_encoders.ExtEncoders(),
        ext_lists.ExtLists(),
        ext_math.ExtMath(),
        ext_optional.ExtOptional(),
        ext_strings.ExtStrings(),
    ],
    functions=[
        declare_function("sum", sum_numbers, T.DYN, [T.LIST], is_member=True),
        declare_function("formatTime", format_time, T.STRING, *TIME_FORMATS),
        declare_function("json.decode", decode_json, T.DYN, [T.STRING]),
        declare_function("json.encode", encode_json, T.STRING, *([each] for each in JSON_TYPES)),
        declare_function("_substring", substring, T.STRING, [T.STRING, T.INT, T.INT]),
        declare_function("_compared", record_mismatch, T.BOOL, [T.INT, T.LIST, T.LIST]),
        declare_function("_in_parts", run_macro_in_parts, T.LIST, [T.INT, T.INT, T.LIST, T.LIST]),
    ],
)


def start_cpu_timer() -> None:
    # The timer counts CPU time, so that a busy machine does not fail an expression. SIGPROF ends the process.
    signal.setitimer(signal.ITIMER_PROF, SECONDS)


@functools.lru_cache(maxsize=1024)
def compiled(source: str) -> Any:
    return ENVIRONMENT.compile(source)


def to_json_value(value: Any) -> Any:
    if isinstance(value, list):
        return [to_json_value(entry) for entry in value]
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise ExpressionFailure("it gives a map whose keys are not strings: use string(...) on them")
        return {key: to_json_value(value[key]) for key in sorted(value)}
    if isinstance(value, datetime.datetime):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f}".rstrip("0").rstrip(".") + "s"
    if isinstance(value, float) and not math.isfinite(value):
        raise ExpressionFailure(f"it gives {value}, which JSON cannot hold")
    if value is None or isinstance(value, str | int | float):
        return value
    raise ExpressionFailure("it gives bytes or a type, which JSON cannot hold: use string(...) or base64.encode(...)")


def check(source: str) -> None:
    compiled(source)


@functools.lru_cache(maxsize=1024)
def compiles(source: str) -> bool:
    try:
        compiled(source)
    except RuntimeError:
        return False
    return True


def value_of(source: str, **names: Any) -> Any:
    value = compiled(source).eval(data=names)
    if value.type() == T.ERROR:
        raise ExpressionFailure(value.plain_value())
    return value.plain_value()


def evaluate_once(rewritten: str, with_inputs_only: str) -> Any:
    try:
        if compiles(rewritten):
            return value_of(rewritten, _inputs=current.inputs)
    except (ExpressionFailure, RuntimeError) as error:
        # The parts of a long list pass through Python, which an optional value cannot do. Then use the fallback.
        if "Unimplemented type" not in str(error):
            raise
    return value_of(with_inputs_only, _inputs=current.inputs)


def evaluate(
    sources: tuple[str, str], macros: list[tuple[str, str]], shared: dict[str, Any], per_item: list[dict[str, Any]]
) -> tuple[list[Any], str | None, dict[int, tuple[str, str]]]:
    current.macros, current.mismatches = macros, {}
    values, problem, until = [], None, time.monotonic() + TIME_SLICE_SECONDS
    try:
        for inputs in per_item:
            start_cpu_timer()
            current.inputs = shared | inputs
            values.append(to_json_value(evaluate_once(*sources)))
            if time.monotonic() > until:
                break
    except (ExpressionFailure, RuntimeError) as error:
        problem = explain(error)
    current.inputs = {}
    return values, problem, current.mismatches


def matches(pattern: str, text: str) -> Any:
    return value_of("item[0].matches(item[1])", item=[text, pattern])


def validator_for(schema: dict[str, Any]) -> Any:
    import jsonschema
    import referencing

    validator_class = jsonschema.validators.validator_for(schema, jsonschema.Draft202012Validator)
    try:
        validator_class.check_schema(schema)
    except jsonschema.SchemaError as error:
        raise ExpressionFailure(f"not a JSON Schema: at {error.json_path}, {error.message}") from None
    return validator_class(schema, registry=referencing.Registry())  # An empty registry fetches no $ref.


def check_schema(schema: dict[str, Any]) -> None:
    validator_for(schema)


def check_against_schema(schema: dict[str, Any], data: Any) -> None:
    problems = [f"data{error.json_path[1:]}: {error.message}" for error in validator_for(schema).iter_errors(data)]
    if problems:
        raise ExpressionFailure("; ".join(problems))


def explain(error: Exception) -> str:
    """Shortens a library's error message, and adds advice for common mistakes."""
    text = re.sub(r"^[A-Z_]+: (ERROR: )?|<input>:| \(in container ''\)| \[[A-Z_]+\]$", "", str(error)).split("\n")[0]
    if re.search(r"_\+_.*\((string, (int|uint|double|bool)|(int|uint|double|bool)\w*, string)", text):
        return f"{text}: CEL does not mix types, so write string(...) around the other side, as in 'a' + string(index)"
    if "overload" in text and "double" in text and "int" in text:
        return f"{text}: CEL does not mix types, so write double(...) or int(...) around one side"
    if "overload" in text and "string" in text and ("int" in text or "double" in text):
        return f"{text}: CEL does not mix types, so write int(...) around the text, or keep it with `output: json`"
    if "Iteration budget" in text:
        return "it loops 10,000 times or more: use `in`, filter(...) or forEach.where, or do this work in a step"
    if "Key not found in map" in text:
        return f"{text}; has(...) tests for a key, and .?key.orValue(...) gives a default"
    if "Unimplemented type" in text:
        return "it gives an optional value: end it with .orValue(...)"
    return text


def serve() -> None:
    with contextlib.suppress(ValueError, OSError):  # macOS has no such limit.
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # A crash must not print users' values into the operator's log.
    operations = (check, evaluate, matches, check_schema, check_against_schema)
    by_name: dict[str, Any] = {operation.__name__: operation for operation in operations}
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    replies.write(b"!")  # This byte tells the parent that the child has started.
    while True:
        replies.flush()
        try:
            name, *arguments = marshal.loads(marshal.load(requests))
        except EOFError:
            return
        start_cpu_timer()
        try:
            reply: tuple[str | None, Any] = (None, by_name[name](*arguments))
        except MemoryError:
            sys.exit(OUT_OF_MEMORY)
        except Exception as error:
            reply = (explain(error), None)
        replies.write(marshal.dumps(marshal.dumps(reply)))


serve()
