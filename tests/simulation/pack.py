"""A model of cluster/runner/pack.sh. It parses its settings and items from the script that the operator wrote."""

import base64
import hashlib
import re
import shlex

from tests.simulation.runner_results import returned

_SETTING = re.compile(r"^_kl_(mark|keeps|codes|spare)=(.*)$", re.MULTILINE)
_VARIABLE = re.compile(r"_kl_v\d+\(\) \{ export (.*); \}")
_SMALL = 1000


class Pack:
    def __init__(self, command, files):
        items = b"".join(files.values()).decode().rpartition("\n_kl_start() ")[2]
        self._settings = {name: value.strip("'") for name, value in _SETTING.findall(command)}
        self._lines = items.splitlines()[1:]
        self.message = ""  # The container's termination message.

    def run(self, attempt, write):
        """Runs the items. This generator yields the seconds to wait at each point, and returns the exit code.

        `attempt` is a generator function too. It takes an item's variables and timeout, and returns the exit code and
        the stdout, which is empty after a failure. `write` appends to the log.
        """
        mark, keeps, codes, spare = (self._settings[name] for name in ("mark", "keeps", "codes", "spare"))
        following = failures = given_up = 0
        reports = []
        for env, timeout, delays in self._items():
            index, number = env["LOOP_INDEX"], int(env["KUBELOOP_ATTEMPT"])
            while True:
                write(f"{mark} begin {index} {number}\n".encode())
                code, stdout = yield from attempt(env | {"KUBELOOP_ATTEMPT": str(number)}, timeout)
                failures += code != 0
                again = code != 0 and delays and (not codes or str(code) in codes.split())
                frame, small = _output(stdout, f"{mark} output {index} {number}") if keeps else ("", "")
                then = "again" if again else "next"
                reports.append(f"{frame}{mark} end {index} {number} {code} {failures} {then}{small}\n".encode())
                write(stdout + b"\n" * bool(stdout and small) + reports[-1])
                if not again:
                    break
                yield delays.pop(0)
                number += 1
            following, given_up = int(index) + 1, given_up + (code != 0)
            if spare and given_up > int(spare):
                break
        message, frame = returned(b"".join(reports)) if keeps or failures else ("", b"")
        write(f"{mark} done {following} {failures}\n{mark} closed\n".encode() + frame)
        self.message = f"kubeloop-pack {following} {failures}\n{message}"
        return int(given_up > 0)

    def _items(self):
        own = {}
        for line in self._lines:
            if line.startswith("_kl_item "):
                _, index, attempt, timeout, key, item, *delays = _words(line)
                name, _, value = item.partition("=")
                env = {"LOOP_INDEX": index, "KUBELOOP_ATTEMPT": attempt, "KUBELOOP_KEY": key, name: value}
                yield own | env, float(timeout) if timeout else None, [*map(float, delays)]
            elif variable := _VARIABLE.fullmatch(line):
                name, _, value = _words(variable[1])[0].partition("=")
                own[name] = value
            elif not line.startswith(("_kl_w", "_kl_finish")):
                raise NotImplementedError(f"the model of a pack cannot run: {line}")


def _words(line):
    plain = line.replace(" '' ", "  ", 1)
    # Avoid shlex where possible, because it would take more time than the operator does.
    return shlex.split(line) if "'" in plain else plain.split(" ")


def _output(stdout, heading):
    """Returns the frame that precedes the report, and the suffix of the report's line. One of them holds the output."""
    text = base64.b64encode(stdout).decode()
    if len(text) < _SMALL:
        return "", f" [{text}]"
    lines = "\n".join(text[start : start + _SMALL] for start in range(0, len(text), _SMALL))
    return f"{heading}\n{lines}\n{hashlib.sha256(stdout).hexdigest()}  -\n", ""
