"""Tests of making users' text safe to show in a terminal."""

import pytest

from kubeloop.formats.display import last_lines, printable


@pytest.mark.parametrize(
    ("text", "shown"),
    [("é\t\r\n", "é\t\n"), ("\x1b[1;31mred\x1b[0m", "red"), ("\x1b[2J\r", "\\x1b[2J\\r"), ("a\u202eb", "a\\u202eb")],
)
def test_text_cannot_steer_a_terminal(text, shown):
    assert printable(text) == shown


def test_last_lines_are_few_and_short():
    assert last_lines("\n \n".join(map(str, range(20)))).split() == list(map(str, range(10, 20)))
    assert last_lines("x" * 5000 + "end") == "..." + "x" * 797 + "end"
