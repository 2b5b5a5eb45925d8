"""The state as status holds it: `FORMAT:` and then compressed JSON in base64, or `@` and the name of a page."""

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
    pass


def encode_state(state: State, previous: str) -> tuple[str, dict[str, bytes]]:
    """The text for status, and any page that must be written first."""
    content = msgspec.json.encode(state)
    blob = zlib.compress(content, 4)
    if len(blob) <= INLINE_BYTES:
        return f"{FORMAT}:{base64.b64encode(blob).decode()}", {}
    # Chained to the one before, so that a page on its way to being collected is never named again.
    name = page_name(f"s{zlib.crc32(previous.encode()):08x}", content)
    return f"{FORMAT}:@{name}", {name: blob}


def state_page(text: str) -> str | None:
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
    except msgspec.ValidationError as error:  # It passed its checksum, so a newer release is the likely writer.
        raise NewerFormat(f"status.state is damaged, or holds what this kubeloop does not know ({error})") from None
    except (ValueError, zlib.error, msgspec.MsgspecError):
        raise DamagedState("status.state is damaged") from None


async def supply_pages(names: list[str], values: ValueStore, read_page: ReadPage) -> None:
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
