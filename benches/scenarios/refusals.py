"""Calls that are turned away, as fast as one core does it, beside nginx with Lua."""

from dataclasses import dataclass, replace
from decimal import Decimal

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import start_fixed_origin
from ..harness.peers import PEERS, RIVAL, Proxy, Task
from ..harness.wrk import Summary
from .contest import PATH, PREFIX, SLUG, Contender, compete, near_miss
from .options import Options


@dataclass
class Refuser(Contender):
    status: int = 401

    def check(self) -> None:
        status, _ = self.ask({"X-Api-Key": self.key})
        require(status == self.status, f"{self.proxy.name} gave {status}, not {self.status}")

    def judge(self, summary: Summary) -> None:
        summary.require_no_socket_error(self.proxy.name)
        require(summary.responses > 0, f"{self.proxy.name} answered no call")
        # A limit of one call a minute lets a few through.
        allowed = summary.seconds // 60 + 1 if self.status == 429 else 0
        served = summary.responses - summary.error_responses
        require(served <= allowed, f"{self.proxy.name} served {served} calls it should refuse")


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
    tollgate = Proxy("Tollgate", "refusal", gateway.address, gateway.pid)
    bystander = gateway.enrol("bystander", [SLUG])
    penniless = gateway.enrol("penniless", [SLUG], credit=Decimal(0))
    hasty = gateway.enrol("hasty", [SLUG], limits={"rpm": 1})
    task = Task(origin, PREFIX, [bystander.key], options.bare_pingora)
    cases = {
        401: (near_miss(bystander.key), task),
        402: (penniless.key, replace(task, keys=[penniless.key], balance=0)),
        429: (hasty.key, replace(task, keys=[hasty.key], rpm=0)),
    }

    rows = []
    for status, (key, peer_task) in cases.items():
        ours = Refuser(tollgate, key, status=status)
        theirs = Refuser(PEERS[RIVAL](lab, peer_task), key, status=status)
        if status == 429:
            # Uses up the one call that is allowed.
            call(gateway.address, "GET", PATH, hasty.headers)
        compete(lab, [ours, theirs], options)
        rates = [f"{each.calls_per_second:,.0f}" for each in (ours, theirs)]
        costs = [f"{each.cpu_us_per_call:.1f} µs" for each in (ours, theirs)]
        ratio = ours.calls_per_second / theirs.calls_per_second
        rows.append([str(status), *rates, *costs, f"{ratio:.2f}x", "1.0x"])

    columns = ["Status", "Tollgate/s", "nginx + Lua/s", "Tollgate's CPU", "nginx's CPU"]
    report.table("Refusals", [*columns, "Ratio", "Target"], rows)
    allowed = 2 + 2 * (options.rounds * options.seconds + 1) // 60 + 1
    charges = gateway.charges(hasty)
    require(1 <= charges <= allowed, f"{charges} charges under a limit of one call a minute")
    gateway.stop_and_audit(bystander, 0)
    report.paragraph("`ledger verify` passed.")
