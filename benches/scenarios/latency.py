"""Small paid calls at half the rate that nginx with Lua can serve."""

from statistics import median

from ..harness import oha, report
from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.peers import RIVAL
from ..harness.wrk import CONNECTIONS
from .contest import WARM_UP_SECONDS, take_turns
from .field import Field
from .options import Options

# Rounds of wrk that find the rival's maximum.
PROBES = 3


def run(lab: Lab, options: Options) -> None:
    field = Field(lab, options, start_fixed_origin(lab), [RIVAL])
    for contender in field.contenders:
        contender.check()
        contender.load(lab, WARM_UP_SECONDS)
    probes = [field.peers[RIVAL].load(lab, options.seconds) for _ in range(PROBES)]
    rate = round(median(each.calls_per_second for each in probes) / 2)

    rounds: dict[str, list[oha.Latency]] = {each.proxy.name: [] for each in field.contenders}
    for contender in take_turns(field.contenders, options):
        latency = oha.send(lab, contender.url, contender.key, rate, options.seconds)
        contender.responses += latency.responses
        rounds[contender.proxy.name].append(latency)

    def row(name: str) -> list[str]:
        p99s = [each.p99_ms for each in rounds[name]]
        return [
            name,
            f"{median(each.calls_per_second for each in rounds[name]):,.0f}",
            f"{median(each.p50_ms for each in rounds[name]):.2f} ms",
            f"{median(p99s):.2f} ms",
            f"{min(p99s):.2f} to {max(p99s):.2f} ms",
        ]

    columns = ["Proxy", "Requests/s", "p50", "p99", "Range of p99"]
    report.table(f"Latency at {rate:,} requests/s", columns, map(row, rounds))
    field.audit(abandoned_max=CONNECTIONS)
