"""Measures Tollgate and prints Markdown. Exits 1 if any check fails."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from .harness import report
from .harness.checks import EXPECTED_ERRORS, describe
from .harness.lab import ROOT, Lab, open_lab, unwind_on_termination
from .harness.peers import BASELINE, PEERS
from .scenarios import (
    accounts,
    bodies,
    chat,
    cluster,
    large,
    latency,
    lifecycle,
    metering,
    refusals,
    scale,
    settings,
    soak,
    streams,
    throughput,
    tls,
    tools,
)
from .scenarios.options import Options

SCENARIOS: dict[str, Callable[[Lab, Options], None]] = {
    "accounts": accounts.run,
    "throughput": throughput.run,
    "latency": latency.run,
    "refusals": refusals.run,
    "tls": tls.run,
    "large": large.run,
    "settings": settings.run,
    "scale": scale.run,
    "metering": metering.run,
    "chat": chat.run,
    "tools": tools.run,
    "cluster": cluster.run,
    "bodies": bodies.run,
    "streams": streams.run,
    "lifecycle": lifecycle.run,
    "soak": soak.run,
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse_arguments() -> tuple[list[str], Options]:
    parser = argparse.ArgumentParser(prog="python3 -m benches", description=__doc__)
    add = parser.add_argument
    add("scenarios", nargs="*", metavar="SCENARIO", help=f"{', '.join(SCENARIOS)} (default: all)")
    add("--binary", type=Path, default=ROOT / "target/dist/tollgate", help="the gateway")
    add("--bare-pingora", type=Path, default=ROOT / "target/release/examples/bare_pingora")
    add("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="default: all")
    add("--rounds", type=positive, default=9, help="per proxy (default: %(default)s)")
    add("--seconds", type=positive, default=3, help="per round (default: %(default)s)")
    add("--body-mib", type=positive, default=1024, help="for bodies (default: %(default)s)")
    add("--streams", type=positive, default=5000, help="for streams (default: %(default)s)")
    add("--keys", type=positive, default=10**6, help="for scale (default: %(default)s)")
    add("--entries", type=positive, default=10**7, help="for scale (default: %(default)s)")
    add("--soak-seconds", type=positive, default=600, help="for soak (default: %(default)s)")
    arguments = vars(parser.parse_args())
    scenarios = arguments.pop("scenarios") or list(SCENARIOS)
    options = Options(**arguments)

    for name in scenarios:
        if name not in SCENARIOS:
            parser.error(f"no scenario {name!r}; there are: {', '.join(SCENARIOS)}")
    needs_baseline = "throughput" in scenarios and BASELINE in options.peers
    for binary in [options.binary, *([options.bare_pingora] if needs_baseline else [])]:
        if not binary.is_file():
            parser.error(f"{binary} does not exist; `make bench` builds it")
    return scenarios, options


def main() -> int:
    scenarios, options = parse_arguments()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("two cores are needed: one for the proxy, one for the load and the origin")
    os.sched_setaffinity(0, {cores[0]})
    unwind_on_termination()

    report.paragraph(report.machine())
    failed = False
    for name in scenarios:
        report.progress(f"running {name}")
        try:
            with open_lab(name, proxy_core=cores[-1]) as lab:
                SCENARIOS[name](lab, options)
        except EXPECTED_ERRORS as error:
            report.progress(f"FAILED {name}: {describe(error)}")
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
