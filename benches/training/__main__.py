"""Runs a gateway under a mix of calls and stops it cleanly, so that it writes its profile."""

import argparse
import sys
from http.client import HTTPResponse
from pathlib import Path

from ..harness import report
from ..harness.checks import EXPECTED_ERRORS, describe, require
from ..harness.gateway import Gateway
from ..harness.lab import Lab, open_lab, render, unwind_on_termination
from ..harness.net import connect
from ..harness.origins import start_fixed_origin, start_streaming_origin
from ..harness.tls import make_certificate
from ..harness.wrk import Wrk
from . import mix

# Threads, access log, connections and TLS.
PHASES = [(1, "off", 48, False), (2, "access.log", 24, False), (1, "access.log", 32, True)]


def train(lab: Lab, binary: Path, seconds: int) -> None:
    apis = render(
        "tollgate-training.toml",
        fixed_origin=start_fixed_origin(lab, mix.FILE_SIZES),
        streaming_origin=start_streaming_origin(lab),
    )
    recording = lab.folder / "requests"

    for threads, access_log, connections, tls in PHASES:
        pem = make_certificate(lab) if tls else None
        gateway = Gateway(
            lab, binary, apis, threads=threads, access_log=access_log, certificate=pem
        )
        requests = mix.build(gateway)
        for request in {request.call: request for request in requests}.values():
            _check(gateway, request)

        recording.write_bytes(b"\0".join(request.wire for request in requests))
        summary = Wrk(
            lab,
            f"{'https' if tls else 'http'}://{gateway.address}",
            seconds,
            connections=connections,
            template="wrk-replay.lua",
            script_arguments=[recording],
        ).finish()
        gateway.stop()

        summary.require_no_socket_error("Tollgate")
        # However far wrk got into its last pass, it cannot have met more refusals than this.
        passes = (summary.responses + connections) // len(requests) + 1
        refusals_max = passes * sum(request.call.status != 200 for request in requests)
        require(summary.responses >= len(requests), "wrk did not get through the mix once")
        require(
            summary.error_responses <= refusals_max,
            f"{summary.error_responses} error responses; the mix explains {refusals_max}",
        )
        report.progress(f"trained on {summary.responses:,} calls")


def _check(gateway: Gateway, request: mix.Request) -> None:
    """A call that took another path than intended would train the wrong code."""
    with connect(gateway.address, gateway.certificate) as connection:
        connection.send(request.wire)
        with HTTPResponse(connection.sock) as response:
            response.begin()
            body = response.read()
    path, expected = request.call.path, request.call.status
    require(
        response.status == expected, f"{path}: {response.status}, not {expected}: {body[:200]!r}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m benches.training", description=__doc__)
    parser.add_argument("--binary", type=Path, required=True, help="an instrumented gateway")
    parser.add_argument("--seconds", type=int, default=7, help="per phase (default: %(default)s)")
    arguments = parser.parse_args()
    unwind_on_termination()
    try:
        with open_lab("training") as lab:
            train(lab, arguments.binary, arguments.seconds)
    except EXPECTED_ERRORS as error:
        sys.exit(f"training failed: {describe(error)}")


if __name__ == "__main__":
    main()
