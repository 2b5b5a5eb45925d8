"""Encodes the state as the text of `status.state`, and decodes it.

The text is the format number and a colon. Then comes either compressed JSON in base64, or `@` and the name of the page
that holds a larger state.
"""

import asyncio
import base64
import zlib
from collections.abc import Awaitable, Callable

import msgspec

from kubeloop.engine.state.model import FORMAT, State
from kubeloop.engine.state.values import DamagedState, ValueStore, page_name, unpack

ReadPage = Callable[[str], Awaitable[bytes | None]]

INLINE_BYTES = 15 * 1024
_READS_AT_ONCE = 8


class NewerFormat(DamagedState):
    """The state seems to have been written by a newer release of kubeloop."""


def encode_state(state: State, previous: str) -> tuple[str, dict[str, bytes]]:
    """Returns the text for `status.state`, and any page that must be written first. `previous` is the text before."""
    content = msgspec.json.encode(state)
    blob = zlib.compress(content, 4)
    if len(blob) <= INLINE_BYTES:
        return f"{FORMAT}:{base64.b64encode(blob).decode()}", {}
    # The name also depends on the previous text. Otherwise a state that recurs could name a page that is about to be
    # deleted.
    name = page_name(f"s{zlib.crc32(previous.encode()):08x}", content)
    return f"{FORMAT}:@{name}", {name: blob}


def state_page(text: str) -> str | None:
    """The name of the page that holds the state, or None if the state is inline."""
    return text.partition(":@")[2] or None


def refuse_newer(text: str) -> None:
    version = text.partition(":")[0]
    if version.isdecimal() and int(version) > FORMAT:
        raise NewerFormat(f"its state has format {version}, and this kubeloop reads up to {FORMAT}")


async def decode_state(text: str, read_page: ReadPage) -> State:
    if not text:
        return State()
    refuse_newer(text)
    body = text.partition(":")[2]
    try:
        if name := state_page(text):
            return msgspec.json.decode(unpack(name, await _read(name, read_page)), type=State)
        return msgspec.json.decode(zlib.decompress(base64.b64decode(body, validate=True)), type=State)
    except msgspec.ValidationError as error:  # The data passed its checksum, so a newer release probably wrote it.
        raise NewerFormat(f"status.state is damaged, or holds what this kubeloop does not know ({error})") from None
    except (ValueError, zlib.error, msgspec.MsgspecError):
        raise DamagedState("status.state is damaged") from None


async def supply_pages(names: list[str], values: ValueStore, read_page: ReadPage) -> None:
    """Reads these pages into the ValueStore, a few at a time."""
    names = list(dict.fromkeys(names))
    for start in range(0, len(names), _READS_AT_ONCE):
        chunk = names[start : start + _READS_AT_ONCE]
        for name, blob in zip(chunk, await asyncio.gather(*(_read(name, read_page) for name in chunk)), strict=True):
            values.supply(name, blob)


async def _read(name: str, read_page: ReadPage) -> bytes:
    blob = await read_page(name)
    if blob is None:
        raise DamagedState(f"page {name} is missing")
    return blob
