"""Prints how many items a second Ray does with one task for each. It needs only Ray, so any Python that has it will do.

Ray looks for a cloud's metadata service, so this refuses to run outside a network namespace with only loopback.
"""

import os
import socket
import sys
import time

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("run this under `unshare --net`")
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"

import ray

ITEMS = 50_000

ray.init(include_dashboard=False, logging_level="ERROR")
double = ray.remote(lambda item: item * 2)
began = time.monotonic()
assert ray.get([double.remote(item) for item in range(ITEMS)]) == [*range(0, 2 * ITEMS, 2)]
print(ITEMS / (time.monotonic() - began))
