"""What it costs to read the usage out of an event stream."""

import json
import time
from statistics import median

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import PRICE, Customer, Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import start_streaming_origin
from ..harness.process import cpu_seconds
from ..harness.streaming_origin import CHAT_EVENTS, CHAT_TOKENS
from .options import Options

# A stream's tokens cost as much as the call, so a metered stream is charged twice `PRICE`.
MODEL = f"""
[[apis.models]]
name = "small"
input_price = "0"
output_price = "{PRICE * 10**6 / CHAT_TOKENS}"
max_output_tokens = {CHAT_TOKENS}
"""
PRICES_PER_STREAM = {"unmetered": 1, "metered": 2}
REQUEST = json.dumps({"model": "small", "stream": True, "messages": []})
STREAM = b"".join(CHAT_EVENTS)


def run(lab: Lab, options: Options) -> None:
    origin = start_streaming_origin(lab)
    apis = api_section("unmetered", origin) + api_section("metered", origin) + MODEL
    gateway = Gateway(lab, options.binary, apis)
    customer = gateway.enrol("bench", list(PRICES_PER_STREAM))
    costs: dict[str, list[float]] = {slug: [] for slug in PRICES_PER_STREAM}
    due = 0
    for index in range(options.rounds):
        for slug in sorted(costs, reverse=index % 2 == 0):
            before = cpu_seconds(gateway.pid)
            streams = _stream(gateway, customer, slug, options.seconds)
            used = cpu_seconds(gateway.pid) - before
            costs[slug].append(used / (streams * len(CHAT_EVENTS)) * 1e6)
            due += streams * PRICES_PER_STREAM[slug]

    plain, metered = median(costs["unmetered"]), median(costs["metered"])
    report.table(
        "Metered streams",
        ["CPU per event, unmetered", "Metered", "Ratio", "Target"],
        [[f"{plain:.2f} µs", f"{metered:.2f} µs", f"{metered / plain:.2f}x", "at most 1.3x"]],
    )
    gateway.stop_and_audit(customer, due)
    report.paragraph("The charges matched the reported tokens, and `ledger verify` passed.")


def _stream(gateway: Gateway, customer: Customer, slug: str, seconds: int) -> int:
    """Reads one stream after another, and returns how many."""
    path = f"/v1/call/{slug}/v1/chat/completions"
    headers = customer.headers | {"Content-Type": "application/json"}
    streams, deadline = 0, time.monotonic() + seconds
    while time.monotonic() < deadline:
        status, body = call(gateway.address, "POST", path, headers, REQUEST)
        require((status, body) == (200, STREAM), f"{slug} gave {status}: {body[:200]!r}")
        streams += 1
    return streams
