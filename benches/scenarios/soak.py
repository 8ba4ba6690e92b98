"""Under long load, memory and descriptors must stay flat and the journal bounded."""

import contextlib
import time
from dataclasses import dataclass
from statistics import median

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.process import MIB, open_descriptors, resident_bytes
from ..harness.wrk import CONNECTIONS, Wrk
from .contest import PATH, SLUG
from .options import Options

SAMPLES = 200
QUARTERS = 4
GROWTH_BYTES_MAX = 8 * MIB
# The pool of upstream connections breathes a little.
GROWTH_DESCRIPTORS_MAX = 8
# A full segment that is being folded, and its successor.
JOURNAL_BYTES_MAX = 2 * 8 * MIB


@dataclass(frozen=True)
class Usage:
    resident_bytes: float
    descriptors: float
    journal_bytes: float


def run(lab: Lab, options: Options) -> None:
    gateway = Gateway(lab, options.binary, api_section(SLUG, start_fixed_origin(lab)))
    customer = gateway.enrol("bench", [SLUG])
    wrk = Wrk(lab, f"http://{gateway.address}{PATH}", options.soak_seconds, key=customer.key)
    quarters = [_watch(gateway, options.soak_seconds / QUARTERS) for _ in range(QUARTERS)]
    summary = wrk.finish()
    summary.require_success("Tollgate")

    report.table(
        f"{options.soak_seconds} s of load",
        ["Quarter", "Memory", "Descriptors", "Journal at its largest"],
        (
            [
                number,
                report.mebibytes(each.resident_bytes),
                f"{each.descriptors:.0f}",
                report.mebibytes(each.journal_bytes),
            ]
            for number, each in enumerate(quarters, start=1)
        ),
    )
    charges = gateway.stop_and_audit(customer, summary.responses, CONNECTIONS)
    report.paragraph(
        f"Tollgate made {charges:,} charges for {summary.responses:,} responses that were read. "
        "`ledger verify` passed."
    )

    # Caches and pools fill during the first quarter.
    warm, last = quarters[1], quarters[-1]
    require(last.resident_bytes - warm.resident_bytes <= GROWTH_BYTES_MAX, "memory kept growing")
    require(last.descriptors - warm.descriptors <= GROWTH_DESCRIPTORS_MAX, "descriptors leaked")
    largest = max(each.journal_bytes for each in quarters)
    require(largest <= JOURNAL_BYTES_MAX, f"the journal reached {report.mebibytes(largest)}")


def _watch(gateway: Gateway, seconds: float) -> Usage:
    """The median memory and descriptors, and the largest journal."""
    memory, descriptors, journal = [], [], []
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        memory.append(resident_bytes(gateway.pid))
        descriptors.append(open_descriptors(gateway.pid))
        # A segment may be deleted between the listing and its size.
        with contextlib.suppress(FileNotFoundError):
            journal.append(sum(file.stat().st_size for file in gateway.data.glob("journal/*")))
        time.sleep(seconds / SAMPLES)
    return Usage(median(memory), median(descriptors), max(journal))
