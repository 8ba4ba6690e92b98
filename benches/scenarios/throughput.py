"""Small paid calls, as fast as one core serves them, beside the peers."""

from statistics import median

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.origins import BODY_BYTES, start_fixed_origin
from ..harness.peers import BASELINE, PEERS, Proxy, Task
from ..harness.wrk import CONNECTIONS
from .contest import PREFIX, SLUG, Contender, abandoned_max, compete
from .options import Options

BASELINE_RATIO_MIN = 1.0


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
    customer = gateway.enrol("bench", [SLUG])
    work = "key, rate, balance on disk"
    tollgate = Contender(Proxy("Tollgate", work, gateway.address, gateway.pid), customer.key)
    task = Task(origin, PREFIX, customer.key, options.bare_pingora)
    peers = {name: Contender(PEERS[name](lab, task), customer.key) for name in options.peers}
    contenders = [tollgate, *peers.values()]

    compete(lab, contenders, options)
    _print_table(contenders, tollgate)

    abandoned = abandoned_max(options)
    charges = gateway.stop_and_audit(customer, tollgate.responses, abandoned)
    programs = ["wrk", "nginx", *(["haproxy"] if "haproxy" in peers else [])]
    report.paragraph(
        f"Medians of {options.rounds} interleaved rounds of {options.seconds} s; {CONNECTIONS} "
        f"connections, {BODY_BYTES}-byte body; {', '.join(map(report.version, programs))}.\n"
        f"Tollgate made {charges:,} charges for {tollgate.responses:,} responses that were read; "
        f"wrk abandoned up to {abandoned:,} more. `ledger verify` passed."
    )
    if BASELINE in peers:
        ratio = tollgate.calls_per_second / peers[BASELINE].calls_per_second
        require(
            ratio >= BASELINE_RATIO_MIN,
            f"Tollgate reached {ratio:.3f}x bare Pingora; the target is {BASELINE_RATIO_MIN}x",
        )


def _print_table(contenders: list[Contender], tollgate: Contender) -> None:
    def row(contender: Contender) -> list[str]:
        return [
            contender.proxy.name,
            contender.proxy.work,
            f"{contender.calls_per_second:,.0f}",
            contender.rate_range,
            f"{contender.cpu_us_per_call:.1f} µs",
            f"{contender.p99_ms:.2f} ms",
            report.mebibytes(median(each.resident_bytes for each in contender.rounds)),
            f"{tollgate.calls_per_second / contender.calls_per_second:.2f}x",
        ]

    fastest_first = sorted(contenders, key=lambda each: each.calls_per_second, reverse=True)
    report.table(
        "Throughput",
        [
            "Proxy",
            "Checks",
            "Requests/s",
            "Range",
            "CPU per call",
            "p99",
            "Memory",
            "Tollgate's ratio",
        ],
        map(row, fastest_first),
    )
