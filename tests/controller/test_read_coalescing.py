"""These tests use real sockets under the operator's own event loop, since the kernel does the holding."""

import asyncio
import contextlib
import sys

import pytest
import uvloop

from kubeloop.controller.read_coalescing import ReadCoalescer


@contextlib.asynccontextmanager
async def held_connection(seconds):
    accepted = asyncio.Queue()
    async with await asyncio.start_server(lambda _, writer: accepted.put_nowait(writer), "127.0.0.1") as server:
        reader, own = await asyncio.open_connection(*server.sockets[0].getsockname())
        with contextlib.closing(own), contextlib.closing(await accepted.get()) as writer:
            (coalescer := ReadCoalescer(own.transport, seconds)).hold()
            async with asyncio.timeout(30):
                yield reader, writer, coalescer


def test_what_was_held_arrives_at_the_release_with_nothing_more_sent():
    async def check():
        async with held_connection(3600) as (reader, writer, coalescer):
            writer.write(b"exit\n")
            reading = asyncio.create_task(reader.readline())
            await asyncio.wait([reading], timeout=0.2)
            assert reading.done() == (sys.platform != "linux")
            coalescer.release()
            assert await reading == b"exit\n"

    uvloop.run(check())


@pytest.mark.parametrize(("seconds", "size", "closes"), [(0.05, 5, False), (3600, 2**23, False), (3600, 5, True)])
def test_a_hold_ends_with_its_time_and_stops_neither_a_flood_nor_the_end(seconds, size, closes):
    async def check():
        async with held_connection(seconds) as (reader, writer, _):
            writer.write(b"x" * size)
            if closes:
                writer.close()
            wanted = size if size < 2**20 else size - 2**20  # The last of a flood is held, like anything small.
            assert await reader.readexactly(wanted) == b"x" * wanted

    uvloop.run(check())


def test_a_release_after_the_connection_has_closed_is_harmless():
    async def check():
        async with held_connection(3600) as (reader, _, coalescer):
            pass
        assert await reader.read() == b""
        coalescer.release()

    uvloop.run(check())
