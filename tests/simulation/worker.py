"""A model of cluster/runner/worker.sh, around a worker that takes its items one at a time, in any order."""

import base64
import json
import re

from kubeloop.engine.launches import ITEMS_FILE
from tests.simulation.runner_results import returned

_PIECE = 12000


class Worker:
    def __init__(self, command, files, random):
        self._mark, self._random = re.match(r"_kl_mark=kubeloop-(\w+)", command)[1], random
        self._items = [json.loads(line) for line in files[ITEMS_FILE].splitlines()]
        self.message = ""  # The container's termination message.

    def run(self, attempt, write):
        """Like Pack.run. An item that fails gets an error for its reply, or else crashes the worker."""
        replies, code = bytearray(), 0
        write(f"kubeloop-frame {self._mark}-started \n".encode())
        if self._random.random() < 0.3:
            self._random.shuffle(self._items)
        for line in self._items:
            item = line["item"] if isinstance(line["item"], str) else json.dumps(line["item"])
            env = {"LOOP_INDEX": str(line["index"]), "LOOP_ITEM": item, "KUBELOOP_KEY": line["key"]}
            crashes = self._random.random() < 0.5
            failed, stdout = yield from attempt(
                env | {"KUBELOOP_ATTEMPT": str(line["attempt"])}, None, may_crash=crashes
            )
            if code := failed if crashes else 0:
                break
            reply = {"error": "it goes wrong"} if failed else {"output": stdout.decode()}
            data = json.dumps({"index": line["index"]} | reply).encode() + b"\n"
            for at in range(0, len(data), _PIECE):
                text = base64.b64encode(data[at : at + _PIECE]).decode()
                write(f"kubeloop-frame {self._mark}-{len(replies) + at} {text}\n".encode())
            replies += data
        message, frame = returned(bytes(replies))
        write(f"kubeloop-frame {self._mark}-exited \nkubeloop-frame {self._mark}-closed \n".encode() + frame)
        self.message = f"kubeloop-worker {len(replies)} 1\n{message}"
        return code
