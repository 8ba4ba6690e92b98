"""What an open event stream costs in memory."""

import resource
from http.client import HTTPResponse

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Customer, Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call, connect
from ..harness.origins import start_streaming_origin
from ..harness.process import KIB, resident_bytes
from ..harness.streaming_origin import FIRST_EVENT, LAST_EVENT
from .options import Options

SLUG = "events"
SPARE_FILES = 256


def run(lab: Lab, options: Options) -> None:
    # The gateway holds two sockets a stream, and inherits this limit.
    _allow_open_files(2 * options.streams + SPARE_FILES)
    origin = start_streaming_origin(lab)
    gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
    customer = gateway.enrol("bench", [SLUG])

    # What the first call sets up for all later ones is no cost of a stream.
    status, _ = call(gateway.address, "GET", f"/v1/call/{SLUG}/events/1", customer.headers)
    require(status == 200, f"the warm-up stream got {status}")
    idle = resident_bytes(gateway.pid)
    streams = [_open(lab, gateway, customer, index) for index in range(options.streams)]
    loaded = resident_bytes(gateway.pid)

    call(origin, "GET", "/release", {})
    for index, stream in enumerate(streams):
        with stream:
            require(stream.read() == LAST_EVENT, f"stream {index} did not end whole")
    gateway.stop_and_audit(customer, responses=len(streams) + 1)

    per_stream = f"{(loaded - idle) / len(streams) / KIB:.1f} KiB"
    report.table(
        "Open streams",
        ["Streams", "Memory idle", "Memory with all open", "Per stream"],
        [[f"{len(streams):,}", report.mebibytes(idle), report.mebibytes(loaded), per_stream]],
    )


def _open(lab: Lab, gateway: Gateway, customer: Customer, index: int) -> HTTPResponse:
    connection = lab.cleanup.enter_context(connect(gateway.address))
    connection.request("GET", f"/v1/call/{SLUG}/hold", headers=customer.headers)
    stream = connection.getresponse()
    refusal = stream.getheader("Tollgate-Error")
    require(stream.status == 200, f"stream {index} got {stream.status} {refusal}")
    require(stream.read(len(FIRST_EVENT)) == FIRST_EVENT, f"stream {index} began wrongly")
    return stream


def _allow_open_files(count: int) -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    require(hard >= count, f"{count} open files are needed, and `ulimit -Hn` allows {hard}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
