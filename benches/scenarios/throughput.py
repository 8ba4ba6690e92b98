"""Small paid calls, as fast as one core serves them, beside the peers."""

from dataclasses import dataclass, field
from statistics import median

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import BODY, BODY_BYTES, start_fixed_origin
from ..harness.peers import BASELINE, PEERS, Proxy, Task
from ..harness.process import cpu_seconds, resident_bytes
from ..harness.wrk import CONNECTIONS, Wrk
from .options import Options

SLUG = "bench"
PREFIX = f"/v1/call/{SLUG}"
PATH = f"{PREFIX}/quote"
WARM_UP_SECONDS = 1
BASELINE_RATIO_MIN = 1.0


@dataclass(frozen=True)
class Round:
    calls_per_second: float
    cpu_us_per_call: float
    p99_ms: float
    resident_bytes: int


@dataclass
class Contender:
    proxy: Proxy
    rounds: list[Round] = field(default_factory=list)
    # All that it has served, measured or not.
    responses: int = 0

    @property
    def calls_per_second(self) -> float:
        return median(each.calls_per_second for each in self.rounds)

    def check(self, key: str) -> None:
        """A proxy that skips its work would look fast."""
        name, address = self.proxy.name, self.proxy.address
        answer = call(address, "GET", PATH, {"X-Api-Key": key})
        require(answer == (200, BODY.encode()), f"{name} answered a good key with {answer}")
        self.responses += 1
        if self.proxy.checks_keys:
            near_miss = key[:-1] + ("1" if key.endswith("0") else "0")
            for headers in ({"X-Api-Key": near_miss}, {}):
                status, _ = call(address, "GET", PATH, headers)
                require(status == 401, f"{name} answered a bad or missing key with {status}")

    def load(self, lab: Lab, key: str, seconds: int) -> Round:
        cpu_before = cpu_seconds(self.proxy.pid)
        summary = Wrk(lab, f"http://{self.proxy.address}{PATH}", seconds, key=key).finish()
        cpu_used = cpu_seconds(self.proxy.pid) - cpu_before
        summary.require_success(self.proxy.name)
        self.responses += summary.responses
        return Round(
            calls_per_second=summary.responses / summary.seconds,
            cpu_us_per_call=cpu_used / summary.responses * 1e6,
            p99_ms=summary.p99_ms,
            resident_bytes=resident_bytes(self.proxy.pid),
        )


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
    customer = gateway.enrol("bench", [SLUG])
    work = "key, rate, balance on disk"
    tollgate = Contender(Proxy("Tollgate", work, gateway.address, gateway.pid))
    task = Task(origin, PREFIX, customer.key, options.bare_pingora)
    peers = {name: Contender(PEERS[name](lab, task)) for name in options.peers}
    contenders = [tollgate, *peers.values()]

    _compete(lab, contenders, customer.key, options)
    _print_table(contenders, tollgate)

    runs = options.rounds + 1
    charges = gateway.stop_and_audit(customer, tollgate.responses, CONNECTIONS * runs)
    programs = ["wrk", "nginx", *(["haproxy"] if "haproxy" in peers else [])]
    report.paragraph(
        f"Medians of {options.rounds} interleaved rounds of {options.seconds} s; {CONNECTIONS} "
        f"connections, {BODY_BYTES}-byte body; {', '.join(map(report.version, programs))}.\n"
        f"Tollgate made {charges:,} charges for {tollgate.responses:,} responses that were read; "
        f"wrk abandoned up to {CONNECTIONS * runs:,} more. `ledger verify` passed."
    )
    if BASELINE in peers:
        ratio = tollgate.calls_per_second / peers[BASELINE].calls_per_second
        require(
            ratio >= BASELINE_RATIO_MIN,
            f"Tollgate reached {ratio:.3f}x bare Pingora; the target is {BASELINE_RATIO_MIN}x",
        )


def _compete(lab: Lab, contenders: list[Contender], key: str, options: Options) -> None:
    for contender in contenders:
        contender.check(key)
        contender.load(lab, key, WARM_UP_SECONDS)
    for index in range(options.rounds):
        report.progress(f"round {index + 1} of {options.rounds}")
        # Rotating the order spreads a drift in the machine's speed over all of them.
        first = index % len(contenders)
        for contender in contenders[first:] + contenders[:first]:
            contender.rounds.append(contender.load(lab, key, options.seconds))


def _print_table(contenders: list[Contender], tollgate: Contender) -> None:
    def row(contender: Contender) -> list[str]:
        rounds = contender.rounds
        rates = [each.calls_per_second for each in rounds]
        return [
            contender.proxy.name,
            contender.proxy.work,
            f"{contender.calls_per_second:,.0f}",
            f"{min(rates):,.0f} to {max(rates):,.0f}",
            f"{median(each.cpu_us_per_call for each in rounds):.1f} µs",
            f"{median(each.p99_ms for each in rounds):.2f} ms",
            report.mebibytes(median(each.resident_bytes for each in rounds)),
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
