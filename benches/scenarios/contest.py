"""Proxies that take turns under the same load of small calls."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Crowd
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import BODY
from ..harness.peers import Proxy
from ..harness.process import cpu_seconds, resident_bytes
from ..harness.wrk import CONNECTIONS, Summary, Wrk
from .options import Options

SLUG = "bench"
PREFIX = f"/v1/call/{SLUG}"
PATH = f"{PREFIX}/quote"
WARM_UP_SECONDS = 1
# Longer than the charges of many accounts wait to be posted.
LEAD_IN_SECONDS = 7


@dataclass(frozen=True)
class Round:
    calls_per_second: float
    cpu_us_per_call: float
    p99_ms: float
    resident_bytes: int
    responses: int
    # How far each of the contender's meters advanced.
    metered: Mapping[str, float]


@dataclass
class Contender:
    proxy: Proxy
    key: str
    # Running totals, read before and after every round.
    meters: Mapping[str, Callable[[], float]] = field(default_factory=dict)
    rounds: list[Round] = field(default_factory=list)
    # All that it has served, measured or not.
    responses: int = 0
    path: str = PATH
    body: str = BODY
    certificate: Path | None = None
    # In place of `key`, for the load.
    crowd: Crowd | None = None
    # For a proxy that puts work off: makes it do that work now.
    catch_up: Callable[[], None] | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.certificate else 'http'}://{self.proxy.address}{self.path}"

    @property
    def calls_per_second(self) -> float:
        return median(each.calls_per_second for each in self.rounds)

    @property
    def cpu_us_per_call(self) -> float:
        return median(each.cpu_us_per_call for each in self.rounds)

    @property
    def p99_ms(self) -> float:
        return median(each.p99_ms for each in self.rounds)

    @property
    def rate_range(self) -> str:
        rates = [each.calls_per_second for each in self.rounds]
        return f"{min(rates):,.0f} to {max(rates):,.0f}"

    def per_call(self, meter: str) -> float:
        """A mean, since a median would hide work that comes only every few rounds."""
        total = sum(each.metered[meter] for each in self.rounds)
        return total / sum(each.responses for each in self.rounds)

    def ask(self, headers: Mapping[str, str]) -> tuple[int, bytes]:
        return call(self.proxy.address, "GET", self.path, headers, certificate=self.certificate)

    def check(self) -> None:
        """A proxy that skips its work would look fast."""
        name, key = self.proxy.name, self.key
        answer = self.ask({"X-Api-Key": key})
        require(answer == (200, self.body.encode()), f"{name} answered a good key with {answer}")
        self.responses += 1
        if self.proxy.checks_keys:
            for headers in ({"X-Api-Key": near_miss(key)}, {}):
                status, _ = self.ask(headers)
                require(status == 401, f"{name} answered a bad or missing key with {status}")

    def judge(self, summary: Summary) -> None:
        summary.require_success(self.proxy.name)

    def start_wrk(self, lab: Lab, seconds: int) -> Wrk:
        if self.crowd is None:
            return Wrk(lab, self.url, seconds, key=self.key)
        keys = [self.crowd.file]
        return Wrk(lab, self.url, seconds, template="wrk-crowd.lua", script_arguments=keys)

    def measure(self, lab: Lab, seconds: int) -> Round:
        """Work that is put off would otherwise miss its own round, and slow the next proxy's."""
        if self.catch_up is None:
            return self.load(lab, seconds)
        self.load(lab, LEAD_IN_SECONDS)
        measured = self.load(lab, seconds)
        self.catch_up()
        return measured

    def load(self, lab: Lab, seconds: int) -> Round:
        before = {name: read() for name, read in self.meters.items()}
        cpu_before = cpu_seconds(self.proxy.pid)
        summary = self.start_wrk(lab, seconds).finish()
        cpu_used = cpu_seconds(self.proxy.pid) - cpu_before
        self.judge(summary)
        self.responses += summary.responses
        return Round(
            calls_per_second=summary.responses / summary.seconds,
            cpu_us_per_call=cpu_used / summary.responses * 1e6,
            p99_ms=summary.p99_ms,
            resident_bytes=resident_bytes(self.proxy.pid),
            responses=summary.responses,
            metered={name: read() - before[name] for name, read in self.meters.items()},
        )


def compete(lab: Lab, contenders: Sequence[Contender], options: Options) -> None:
    for contender in contenders:
        contender.check()
        if contender.catch_up is None:
            contender.load(lab, WARM_UP_SECONDS)
    for contender in take_turns(contenders, options):
        contender.rounds.append(contender.measure(lab, options.seconds))


def take_turns(contenders: Sequence[Contender], options: Options) -> Iterator[Contender]:
    """Each once per round. Rotating the order spreads a drift in the machine's speed over all."""
    for index in range(options.rounds):
        report.progress(f"round {index + 1} of {options.rounds}")
        first = index % len(contenders)
        yield from [*contenders[first:], *contenders[:first]]


def near_miss(key: str) -> str:
    return key[:-1] + ("1" if key.endswith("0") else "0")


def abandoned_max(options: Options, has_lead_ins: bool = False) -> int:
    """Calls in flight when wrk stops, over all of one contender's runs."""
    return CONNECTIONS * (options.rounds + (options.rounds if has_lead_ins else 1))
