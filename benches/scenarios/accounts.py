"""Small paid calls spread at random over many accounts, beside the peers."""

from ..harness import report
from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.peers import BASELINE
from .contest import abandoned_max, compete
from .field import Field
from .options import Options

HEADLINE_ACCOUNTS = 10_000
ACCOUNTS = [1, 100, HEADLINE_ACCOUNTS, 100_000]


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    # The bare proxy checks no keys, so their number makes no difference to it.
    peers = [name for name in options.peers if name != BASELINE]
    fields = {
        size: Field(lab, options, origin, peers if size == HEADLINE_ACCOUNTS else [], accounts=size)
        for size in ACCOUNTS
    }
    compete(lab, [each for field in fields.values() for each in field.contenders], options)
    fields[HEADLINE_ACCOUNTS].print_table(f"{HEADLINE_ACCOUNTS:,} accounts")
    report.table(
        "By number of accounts",
        ["Accounts", "Requests/s", "Ratio", "CPU per call", "p99"],
        (
            [
                f"{size:,}",
                f"{field.tollgate.calls_per_second:,.0f}",
                f"{field.ratio_to(fields[1].tollgate):.2f}x",
                f"{field.tollgate.cpu_us_per_call:.1f} µs",
                f"{field.tollgate.p99_ms:.2f} ms",
            ]
            for size, field in fields.items()
        ),
    )
    for size, field in fields.items():
        field.audit(abandoned_max(options, has_lead_ins=size > 1))
