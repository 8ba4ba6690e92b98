"""Very long bodies must pass through whole, in bounded memory."""

import itertools
import time
import zlib
from collections.abc import Callable
from functools import partial

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Customer, Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import connect
from ..harness.origins import start_streaming_origin
from ..harness.process import MIB, peak_resident_bytes, reset_peak, resident_bytes
from ..harness.streaming_origin import BLOCK, receipt
from .options import Options

SLUG = "bulk"
GROWTH_BYTES_MAX = 32 * MIB
# Slow for long enough that a proxy without back-pressure would take in most of the body.
SLOW_BLOCKS = 20
SLOW_PAUSE_SECONDS = 0.25

Transfer = Callable[[str, Customer, int], None]


def run(lab: Lab, options: Options) -> None:
    origin = start_streaming_origin(lab)
    blocks = options.body_mib * MIB // len(BLOCK)
    transfers: dict[str, Transfer] = {
        "Upload": _upload,
        "Download": _download,
        "Download to a slow reader": partial(_download, slow_blocks=SLOW_BLOCKS),
    }
    rows, growths = [], {}
    for name, transfer in transfers.items():
        # A process each, or one transfer could hide in memory that the last one freed.
        gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
        customer = gateway.enrol("bench", [SLUG])
        reset_peak(gateway.pid)
        before, started = resident_bytes(gateway.pid), time.monotonic()
        transfer(gateway.address, customer, blocks)
        seconds = time.monotonic() - started
        growths[name] = peak_resident_bytes(gateway.pid) - before
        gateway.stop_and_audit(customer, responses=1)
        memory = [report.mebibytes(before), report.mebibytes(growths[name])]
        rows.append([name, f"{options.body_mib:,} MiB", f"{seconds:.1f} s", *memory])

    report.table("Long bodies", ["Transfer", "Size", "Time", "Memory before", "Peak growth"], rows)
    for name, growth in growths.items():
        require(growth < GROWTH_BYTES_MAX, f"{name}: memory grew by {report.mebibytes(growth)}")


def _upload(address: str, customer: Customer, blocks: int) -> None:
    length = blocks * len(BLOCK)
    headers = customer.headers | {"Content-Length": str(length)}
    with connect(address) as connection:
        body = itertools.repeat(BLOCK, blocks)
        connection.request("POST", f"/v1/call/{SLUG}/upload", body, headers)
        response = connection.getresponse()
        answer = response.status, response.read()
    require(answer == (200, receipt(length, _checksum(blocks))), f"the upload got {answer}")


def _checksum(blocks: int) -> int:
    checksum = 0
    for _ in range(blocks):
        checksum = zlib.crc32(BLOCK, checksum)
    return checksum


def _download(address: str, customer: Customer, blocks: int, slow_blocks: int = 0) -> None:
    with connect(address) as connection:
        connection.request("GET", f"/v1/call/{SLUG}/download/{blocks}", headers=customer.headers)
        response = connection.getresponse()
        require(response.status == 200, f"the download got {response.status}")
        for index in range(blocks):
            require(response.read(len(BLOCK)) == BLOCK, f"block {index} was cut or changed")
            if index < slow_blocks:
                time.sleep(SLOW_PAUSE_SECONDS)
        require(response.read() == b"", "the download was too long")
