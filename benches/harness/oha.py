"""Load at a fixed rate, from oha."""

import json
from dataclasses import dataclass

from .checks import PATIENCE_SECONDS, require
from .lab import Lab, find_program
from .wrk import CONNECTIONS


@dataclass(frozen=True)
class Latency:
    responses: int
    calls_per_second: float
    p50_ms: float
    p99_ms: float


def send(lab: Lab, url: str, key: str, rate: int, seconds: int) -> Latency:
    """Times each call from when it was due, so that a proxy cannot hide a stall by causing one."""
    options = ["--no-tui", "--output-format=json", "--latency-correction", "--disable-compression"]
    options += ["-q", str(rate), "-n", str(rate * seconds), "-c", str(CONNECTIONS)]
    process = lab.start("oha", [find_program("oha"), *options, "-H", f"X-Api-Key: {key}", url])
    status = process.child.wait(seconds + PATIENCE_SECONDS)
    require(status == 0, f"oha exited with {status}:\n{process.last_words()}")

    result = json.loads(process.log.read_text())
    statuses, errors = result["statusCodeDistribution"], result["errorDistribution"]
    require(list(statuses) == ["200"] and not errors, f"{url}: oha saw {statuses} and {errors}")
    p50, p99 = (result["latencyPercentiles"][name] * 1000 for name in ("p50", "p99"))
    return Latency(statuses["200"], result["summary"]["requestsPerSec"], p50, p99)
