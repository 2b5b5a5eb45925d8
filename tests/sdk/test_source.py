"""What travels with a function, and what is refused."""

import ast
import dataclasses
import enum
import functools
import linecache
import logging
import math
import os.path
import re
import subprocess
import sys
import threading
import xml.sax.saxutils
from collections import Counter as Tally
from datetime import UTC
from pathlib import Path
from typing import ClassVar

import pytest

from kubeloop.errors import InputError
from kubeloop.sdk import worker
from kubeloop.sdk.source import function_source

LIMITS = {"low": (1,), "names": {"b", "a"}, "top": math.inf}
WORD = re.compile("[a-z]+", re.IGNORECASE)
LOCK = threading.Lock()
LOCKS = [LOCK]
FOLDER, LOG = Path("a"), logging.getLogger("a.b")
THRESHOLD = 0.5


def doubled(function):
    @functools.wraps(function)
    def wrapper(item):
        return 2 * function(item)

    return wrapper


def is_even(n):
    return n == 0 or is_odd(n - 1)


@functools.cache
def is_odd(n):
    return n != 0 and is_even(n - 1)


also_even = is_even


@doubled
def everything(text: "threading.Lock", least=LIMITS["low"]):
    words = Tally(word for word in WORD.findall(text) if word not in LIMITS["names"])
    return [dict(words), xml.sax.saxutils.escape("<"), os.path.basename("a/b"), also_even(least[0]), str(UTC)]


class Kind(enum.Enum):
    ONE = 1


@dataclasses.dataclass
class Base:
    factor: int = 2
    unit: ClassVar[str] = "m"


class Scale(Base):
    def __init__(self, factor=3):
        super().__init__(factor)

    def __call__(self, item):
        return f"{item * self.factor * Kind.ONE.value}{self.unit} {len(dataclasses.fields(self))}"


def closure(prefix):
    def inner(item):
        return f"""{prefix}
        {item}"""

    return inner


def counting():
    count = 0

    def inner(item):
        nonlocal count
        count += 1

    return inner


def plus_one(function):
    def wrapper(item):
        return function(item) + 1

    return wrapper


@plus_one
@plus_one
def plain(item):
    return item


def stale(item, threshold=THRESHOLD):
    return threshold


@dataclasses.dataclass
class Stale:
    threshold: float = THRESHOLD


class Changed:
    threshold = 0.5


class Extended:
    pass


@functools.singledispatch
def dispatches(item):
    return None


def tagged(item):
    return getattr(tagged, "threshold", 0.5)


THRESHOLD = Changed.threshold = Extended.threshold = tagged.threshold = 0.9
dispatches.register(int, abs)


def locks(item):
    return LOCK


def called_elsewhere(function, item, tmp_path):
    """Calls the function from its source alone, in a new Python that cannot import these tests."""
    (tmp_path / "function.py").write_text(function_source(function).text)
    code = f"import runpy; print(runpy.run_path({worker.__file__!r})['load']('function.py')({item!r}))"
    return subprocess.check_output([sys.executable, "-I", "-S", "-c", code], text=True).removesuffix("\n")


@pytest.mark.parametrize(
    ("function", "item", "expected"),
    [
        (everything, "a Cat a dog", 2 * [{"Cat": 1, "dog": 1}, "&lt;", "b", False, "UTC"]),
        (Scale, 2, "6m 1"),
        (functools.partial(Scale, factor=5), 2, "10m 1"),
        (closure("é"), 1, "é\n        1"),
        (functools.partial(round, ndigits=1), 1.26, 1.3),
        (plain, 1, 3),
        (lambda item: plain(item) * 10, 1, 30),
        (lambda item: f"{FOLDER / item} {LOG.name}", "b", "a/b a.b"),
        (math.sqrt, 4, 2.0),
        (lambda item: is_odd(item), 3, True),
    ],
)
def test_it_travels(function, item, expected, tmp_path):
    assert called_elsewhere(function, item, tmp_path) == str(expected)


def test_it_travels_from_a_notebook(tmp_path, monkeypatch):
    notebook = type(sys)("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    cells = [
        "from math import floor, pi\nfrom os import environ",
        "\n\n\nclass Failure(Exception): pass\nclass Base:\n    def scale(self): return 10",
        "class Model(Base):\n    def __call__(self, n): return floor(n * pi * self.scale()), Failure, 'x' in environ",
        "class Setting: size = 1",
        "class Setting: size = 2",
        "def size(_): return Setting.size",
    ]
    for number, cell in enumerate(cells):
        monkeypatch.setitem(linecache.cache, file := f"<cell-{number}>", (0, None, cell.splitlines(True), file))
        exec(compile(cell, file, "exec"), vars(notebook))
    exec(compile(cells[3], "<cell-3>", "exec"), vars(notebook))  # An edit is undone, and the cell is run again.
    assert called_elsewhere(notebook.size, 1, tmp_path) == "1"
    assert called_elsewhere(notebook.Model, 1, tmp_path) == "(31, <class '__main__.Failure'>, False)"


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (locks, "`LOCK`, which locks uses, cannot travel, since it holds a value of the type _thread.lock"),
        (lambda item: LOCKS, "`LOCKS`, which anonymous uses, cannot travel, since it holds a list with a value of the"),
        (lambda item: undefined, "`undefined`, which anonymous uses, cannot travel, since it is not defined"),  # noqa: F821
        (lambda item: __file__, "`__file__`"),
        (counting(), "`inner` cannot travel out of the function that it is in"),
        (stale, "its default for `threshold` is 0.5, and its source now gives 0.9"),
        (lambda item: Stale, "its `threshold` is 0.5, and its source now gives 0.9"),
        (lambda item: Changed, "its `threshold` is 0.9, and its source now gives 0.5"),
        (lambda item: Extended, "`threshold` was added to it after its definition"),
        (tagged, "`threshold` was added to it after its definition"),
        (lambda item: Base.__subclasses__(), "__subclasses__() would miss classes"),
        (dispatches, "other statements have registered functions with it"),
        (Scale(), "pass a function, or a class"),
        (Base, "the class Base needs a method __call__"),
        (functools.partial(locks, LOCK), "of the partial cannot travel"),
        (functools.cache(locks), "put the decorator above `def locks`"),
        (eval("lambda item: 1"), "its source cannot be read"),
        ([lambda item: 1, lambda item: 2][0], "several lambdas"),
    ],
)
def test_it_is_refused_by_name(function, error):
    with pytest.raises(InputError) as raised:
        function_source(function)
    assert error in str(raised.value)


def test_the_worker_is_python_3_9():
    tree = ast.parse(Path(worker.__file__).read_text(), feature_version=(3, 9))
    imported = {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    assert imported <= sys.stdlib_module_names
