"""An origin for long bodies and event streams, run as a program of its own.

POST /upload       answers with the length and CRC-32 of the body
GET  /download/N   `BLOCK`, N times
GET  /events/N     N server-sent events, chunked
POST /v1/chat/completions   `CHAT_EVENTS`, the last but one of which reports usage
GET  /hold         `FIRST_EVENT`, and `LAST_EVENT` once /release has been called
"""

import asyncio
import contextlib
import random
import sys
import zlib
from collections.abc import AsyncIterator

BLOCK = random.Random(0).randbytes(1024 * 1024)
FIRST_EVENT = b"data: first\n\n"
LAST_EVENT = b"data: last\n\n"
CHAT_TOKENS = 1000
_CHAT_EVENT = b'data: {"id":"chat-1","object":"chat.completion.chunk","model":"small",%b}\n\n'
_DELTA = b'"choices":[{"index":0,"delta":{"content":" word"},"finish_reason":null}]'
_USAGE = b'"choices":[],"usage":{"prompt_tokens":9,"completion_tokens":%d}' % CHAT_TOKENS
CHAT_EVENTS = [*[_CHAT_EVENT % _DELTA] * CHAT_TOKENS, _CHAT_EVENT % _USAGE, b"data: [DONE]\n\n"]
STREAM_HEAD = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
)


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def receipt(length: int, checksum: int) -> bytes:
    return b'{"length":%d,"crc32":%d}' % (length, checksum)


def _head(status: str, length: int) -> bytes:
    return f"HTTP/1.1 {status}\r\nContent-Length: {length}\r\n\r\n".encode()


async def _exactly(reader: asyncio.StreamReader, remaining: int) -> AsyncIterator[bytes]:
    while remaining:
        piece = await reader.readexactly(min(remaining, 64 * 1024))
        remaining -= len(piece)
        yield piece


async def _body(reader: asyncio.StreamReader, headers: dict[str, str]) -> AsyncIterator[bytes]:
    if "transfer-encoding" not in headers:
        async for piece in _exactly(reader, int(headers.get("content-length", 0))):
            yield piece
        return
    while size := int(await reader.readuntil(b"\r\n"), 16):
        async for piece in _exactly(reader, size):
            yield piece
        await reader.readuntil(b"\r\n")
    await reader.readuntil(b"\r\n")


class Origin:
    def __init__(self) -> None:
        self._released = asyncio.Event()

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        caller_left = (asyncio.IncompleteReadError, ConnectionError)
        with contextlib.closing(writer), contextlib.suppress(*caller_left):
            while True:
                async for piece in self._respond(reader):
                    writer.write(piece)
                    await writer.drain()

    async def _respond(self, reader: asyncio.StreamReader) -> AsyncIterator[bytes]:
        head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
        request_line, *fields = head.strip().split("\r\n")
        headers = {name: value for name, _, value in (field.partition(":") for field in fields)}

        match request_line.split()[1].strip("/").split("/"):
            case ["upload"]:
                length = checksum = 0
                async for piece in _body(reader, headers):
                    length, checksum = length + len(piece), zlib.crc32(piece, checksum)
                answer = receipt(length, checksum)
                yield _head("200 OK", len(answer)) + answer
            case ["download", blocks]:
                yield _head("200 OK", int(blocks) * len(BLOCK))
                for _ in range(int(blocks)):
                    yield BLOCK
            case ["events", count]:
                yield STREAM_HEAD
                for index in range(int(count)):
                    yield chunk(b'data: {"index":%d,"text":"a few words"}\n\n' % index)
                yield chunk(b"")
            case ["v1", "chat", "completions"]:
                async for _piece in _body(reader, headers):
                    pass
                yield STREAM_HEAD
                for event in CHAT_EVENTS:
                    yield chunk(event)
                yield chunk(b"")
            case ["hold"]:
                yield STREAM_HEAD + chunk(FIRST_EVENT)
                await self._released.wait()
                yield chunk(LAST_EVENT) + chunk(b"")
            case ["release"]:
                self._released.set()
                yield _head("200 OK", 0)
            case _:
                yield _head("404 Not Found", 0)


async def _serve(address: str) -> None:
    host, _, port = address.rpartition(":")
    server = await asyncio.start_server(Origin().converse, host, int(port), backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1]))
