"""Tollgate and its peers, set up to serve the same call."""

from collections.abc import Iterable
from pathlib import Path
from statistics import median

from ..harness import report
from ..harness.gateway import Crowd, Gateway, api_section
from ..harness.lab import Lab
from ..harness.peers import PEERS, Proxy, Task
from .contest import PREFIX, SLUG, Contender
from .options import Options

COLUMNS = ["Proxy", "Checks", "Requests/s", "Range", "CPU per call", "p99", "Memory"]


class Field:
    def __init__(
        self,
        lab: Lab,
        options: Options,
        origin: str,
        peers: Iterable[str],
        certificate: Path | None = None,
        accounts: int = 1,
    ) -> None:
        self._gateway = Gateway(
            lab, options.binary, api_section(SLUG, origin), certificate=certificate
        )
        crowd = self._gateway.enrol_crowd(accounts, [SLUG]) if accounts > 1 else None
        self._customer = crowd or self._gateway.enrol("bench", [SLUG])
        keys = self._customer.keys if isinstance(self._customer, Crowd) else [self._customer.key]
        task = Task(origin, PREFIX, keys, options.bare_pingora, certificate=certificate)

        def contender(proxy: Proxy) -> Contender:
            return Contender(proxy, keys[0], certificate=certificate, crowd=crowd)

        work = "key, rate, balance on disk"
        self.tollgate = contender(Proxy("Tollgate", work, self._gateway.address, self._gateway.pid))
        self.tollgate.catch_up = self._gateway.post_staged_charges if crowd else None
        self.peers = {name: contender(PEERS[name](lab, task)) for name in peers}
        self.contenders = [self.tollgate, *self.peers.values()]

    def ratio_to(self, contender: Contender) -> float:
        return self.tollgate.calls_per_second / contender.calls_per_second

    def print_table(self, title: str) -> None:
        def row(contender: Contender) -> list[str]:
            return [
                contender.proxy.name,
                contender.proxy.work,
                f"{contender.calls_per_second:,.0f}",
                contender.rate_range,
                f"{contender.cpu_us_per_call:.1f} µs",
                f"{contender.p99_ms:.2f} ms",
                report.mebibytes(median(each.resident_bytes for each in contender.rounds)),
                f"{self.ratio_to(contender):.2f}x",
            ]

        fastest_first = sorted(self.contenders, key=self.ratio_to)
        report.table(title, [*COLUMNS, "Tollgate's ratio"], map(row, fastest_first))

    def audit(self, abandoned_max: int) -> None:
        responses = self.tollgate.responses
        charges = self._gateway.stop_and_audit(self._customer, responses, abandoned_max)
        report.paragraph(
            f"Tollgate made {charges:,} charges for {responses:,} responses that were read; "
            f"up to {abandoned_max:,} more were abandoned. `ledger verify` passed."
        )
