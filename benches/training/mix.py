"""The calls to train on.

They differ from the benchmark's on purpose: a profile of that one call would flatter the figures
and serve real traffic worse.
"""

import random
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from ..harness.gateway import AMPLE_RPM, Gateway
from ..harness.net import call as send
from ..harness.origins import json_of_size
from ..harness.streaming_origin import chunk

APIS = ["catalogue", "lookup", "weather", "archive", "free", "live", "llm"]
FILE_SIZES = {"small.json": 400, "medium.json": 6_000, "large.json": 150_000}
BUSY_CUSTOMERS = 12
QUIET_CUSTOMERS = 5000
QUIET_SHARE = 0.7
# Each repeat of the mix has other callers.
REPEATS = 4
LIMITS: list[Mapping[str, int]] = [{"rpm": AMPLE_RPM}, {"rpm": AMPLE_RPM // 2}, {}]
CHUNK_BYTES = 4096
NEW_CONNECTION_SHARE = 0.03
CHAT = '{"model":"poet","stream":true,"messages":[{"role":"user","content":"A sonnet, please"}]}'

CLIENT_HEADERS: list[dict[str, str]] = [
    {},
    {"User-Agent": "curl/8.5.0", "Accept": "*/*"},
    {
        "User-Agent": "example-sdk/2.1 (python)",
        "Accept": "application/json",
        "Accept-Encoding": "gzip, deflate",
        "X-Request-Id": "job-4711-attempt-1",
        "traceparent": "00-5d0a1c6e8b3f47a29c7e1d2b4f6a8c90-3e5f7a9b1c2d4e6f-01",
    },
    {
        "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
        "Accept": "application/json, text/plain, */*",
        "Accept-Language": "en-GB,en;q=0.7,de;q=0.3",
        "Accept-Encoding": "gzip, deflate, br, zstd",
        "Connection": "keep-alive",
        "Cookie": "theme=dark; visitor=7c1e9a40b2d85f36",
        "Origin": "https://app.example",
        "Referer": "https://app.example/search?q=kettle",
        "Sec-Fetch-Dest": "empty",
        "Sec-Fetch-Mode": "cors",
    },
]


@dataclass(frozen=True)
class Call:
    # How many times it appears in the mix.
    weight: int
    path: str
    status: int = 200
    body_bytes: int = 0
    chunked: bool = False
    # In place of a body of `body_bytes`.
    text: str = ""
    # By default, that of any customer in good standing. Empty for none.
    key: str | None = None


@dataclass(frozen=True)
class Request:
    call: Call
    wire: bytes


def build(gateway: Gateway) -> list[Request]:
    """Enrols the customers, and returns their requests in a shuffled but repeatable order."""
    keys = [
        gateway.enrol(f"customer-{index}", APIS, limits=LIMITS[index % len(LIMITS)]).key
        for index in range(BUSY_CUSTOMERS)
    ]
    quiet_keys = gateway.enrol_crowd(QUIET_CUSTOMERS, APIS).keys
    penniless = gateway.enrol("penniless", APIS, credit=Decimal(0)).key
    hasty = gateway.enrol("hasty", APIS, limits={"rpm": 1}).key
    calls = [
        Call(260, "/v1/call/lookup/places/lisbon?units=metric&lang=pt"),
        Call(120, "/v1/call/lookup/status"),
        Call(140, "/v1/call/catalogue/small.json"),
        Call(60, "/v1/call/api_catalogue/medium.json?page=2"),
        Call(8, "/v1/call/catalogue/large.json"),
        Call(60, "/v1/call/catalogue/small.json?q=electric%20kettle"),
        Call(140, "/weather/v2/forecast/porto?days=3"),
        Call(30, "/weather/v2/alerts", body_bytes=300),
        Call(40, "/files/small.json"),
        Call(40, "/v1/call/free/ping"),
        Call(120, "/v1/call/lookup/search", body_bytes=300),
        Call(30, "/v1/call/live/upload", body_bytes=5_000),
        Call(4, "/v1/call/live/upload", body_bytes=100_000),
        Call(12, "/v1/call/live/upload", body_bytes=10_000, chunked=True),
        Call(20, "/v1/call/live/events/3"),
        Call(10, "/v1/call/live/events/40"),
        Call(1, "/v1/call/llm/v1/chat/completions", text=CHAT),
        Call(12, "/v1/call/catalogue/missing.json", 404),
        Call(10, "/v1/call/no-such-api/status", 404),
        Call(4, "/weather/v20/forecast", 404),
        Call(8, "/v1/call/lookup/status", 401, key=""),
        Call(12, "/v1/call/lookup/status", 401, key=keys[0][:-8] + "0" * 8),
        Call(12, "/v1/call/lookup/status", 402, key=penniless),
        Call(20, "/v1/call/lookup/status", 429, key=hasty),
    ]
    # Uses up the one call that the hasty customer is allowed.
    send(
        gateway.address,
        "GET",
        "/v1/call/free/ping",
        {"X-Api-Key": hasty},
        None,
        gateway.certificate,
    )

    chance = random.Random(0)

    def any_key() -> str:
        return chance.choice(quiet_keys if chance.random() < QUIET_SHARE else keys)

    requests = [
        Request(call, _encode(call, any_key() if call.key is None else call.key, chance))
        for call in calls
        for _ in range(call.weight * REPEATS)
    ]
    chance.shuffle(requests)
    return requests


def _encode(call: Call, key: str, chance: random.Random) -> bytes:
    headers = {"Host": "api.example"} | chance.choice(CLIENT_HEADERS)
    if key:
        headers |= chance.choice([{"X-Api-Key": key}, {"Authorization": f"Bearer {key}"}])
    if chance.random() < NEW_CONNECTION_SHARE:
        headers["Connection"] = "close"

    body = (json_of_size(call.body_bytes) if call.body_bytes else call.text).encode()
    if call.chunked:
        headers |= {"Content-Type": "application/json", "Transfer-Encoding": "chunked"}
        starts = range(0, len(body), CHUNK_BYTES)
        body = b"".join(chunk(body[start : start + CHUNK_BYTES]) for start in starts) + chunk(b"")
    elif body:
        headers |= {"Content-Type": "application/json", "Content-Length": str(len(body))}

    fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"{'POST' if body else 'GET'} {call.path} HTTP/1.1\r\n{fields}\r\n".encode() + body
