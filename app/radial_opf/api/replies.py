"""JSON replies. Stored JSON is spliced in as it is: never parsed again, and if it is large, never copied whole."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from typing import Any

import orjson
from starlette.responses import Response, StreamingResponse

PIECE_BYTES = 2**22

Spliced = tuple[bytes, ...]
"""Parts that make a JSON document when joined."""


def splice(document: Mapping[str, Any], key: str, stored: bytes) -> Spliced:
    return _dump({**document, key: None}).removesuffix(b"null}"), stored, b"}"


def reply(
    document: Mapping[str, Any] | Spliced, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    parts = document if isinstance(document, tuple) else (_dump(document),)
    size = sum(map(len, parts))
    if size <= PIECE_BYTES:
        return Response(b"".join(parts), status, headers, "application/json")
    return StreamingResponse(
        _pieces(parts), status, {**(headers or {}), "Content-Length": str(size)}, "application/json"
    )


def _dump(document: Mapping[str, Any]) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_UTC_Z)


async def _pieces(parts: Spliced) -> AsyncIterator[bytes]:
    for part in parts:
        for start in range(0, len(part), PIECE_BYTES):
            yield part[start : start + PIECE_BYTES]
            await asyncio.sleep(0)
