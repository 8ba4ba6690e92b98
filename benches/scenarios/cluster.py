"""What a node of a cluster costs beside a single one, and what it asks of the shared servers."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Crowd, Customer, Gateway, api_section
from ..harness.lab import Lab
from ..harness.origins import BODY_BYTES, start_fixed_origin
from ..harness.peers import Proxy
from ..harness.stores import Postgres, Redis
from ..harness.wrk import CONNECTIONS
from .accounts import HEADLINE_ACCOUNTS
from .contest import SLUG, Contender, abandoned_max, compete
from .options import Options

RATIO_AIM = 0.9
# Lets the work of starting and enrolling end before a node counts as idle.
SETTLE_SECONDS = 1
IDLE_ROUNDS = 3

STATEMENTS = "statements"
POSTGRES_CPU = "PostgreSQL's CPU"
REDIS_CPU = "Redis's CPU"
REDIS_COMMANDS = "Redis's commands"


@dataclass
class Node:
    gateway: Gateway
    customer: Customer | Crowd
    contender: Contender
    idle_statements_per_second: float | None = None


def run(lab: Lab, options: Options) -> None:
    apis = api_section(SLUG, start_fixed_origin(lab))
    # A server each, so that one node's housekeeping is not put down to the other's calls.
    postgres, other_postgres, redis = Postgres(lab), Postgres(lab), Redis(lab)
    single = _start_node(lab, options, apis, "Single, SQLite")
    without_redis = _start_node(lab, options, apis, "Cluster", postgres)
    with_redis = _start_node(lab, options, apis, "Cluster, Redis limits", other_postgres, redis)
    name = f"Cluster, {HEADLINE_ACCOUNTS:,} accounts"
    crowded = _start_node(lab, options, apis, name, Postgres(lab), accounts=HEADLINE_ACCOUNTS)
    nodes = [single, without_redis, crowded, with_redis]

    idle_seconds = IDLE_ROUNDS * options.seconds
    _watch_idle(nodes[1:], idle_seconds)
    compete(lab, [node.contender for node in nodes], options)
    _require_counting_in_redis(with_redis.contender)
    _print_table(nodes, single.contender)

    abandoned = [abandoned_max(options, has_lead_ins=node is crowded) for node in nodes]
    responses = sum(node.contender.responses for node in nodes)
    charges = sum(
        node.gateway.stop_and_audit(node.customer, node.contender.responses, abandoned_calls)
        for node, abandoned_calls in zip(nodes, abandoned, strict=True)
    )
    ratio = without_redis.contender.calls_per_second / single.contender.calls_per_second
    report.paragraph(
        f"{options.rounds} interleaved rounds of {options.seconds} s, after {idle_seconds} s idle; "
        f"{CONNECTIONS} connections, {BODY_BYTES}-byte body; {postgres.version} with fsync and "
        f"{redis.version}, on the core of wrk and the origin.\n"
        f"Without Redis limits, a cluster node reached {ratio:.2f}x a single one; "
        f"the aim is {RATIO_AIM}x.\n"
        f"The nodes made {charges:,} charges for {responses:,} responses that were read; wrk "
        f"abandoned up to {sum(abandoned):,} more. `ledger verify` passed on each store."
    )


def _start_node(
    lab: Lab,
    options: Options,
    apis: str,
    name: str,
    postgres: Postgres | None = None,
    redis: Redis | None = None,
    accounts: int = 1,
) -> Node:
    servers = {"postgres": postgres, "redis": redis}
    store = {setting: server.url for setting, server in servers.items() if server}
    gateway = Gateway(lab, options.binary, apis, store=store)
    crowd = gateway.enrol_crowd(accounts, [SLUG]) if accounts > 1 else None
    customer = crowd or gateway.enrol("bench", [SLUG])
    key = customer.keys[0] if isinstance(customer, Crowd) else customer.key

    meters: dict[str, Callable[[], float]] = {}
    if postgres:
        meters[POSTGRES_CPU] = postgres.cpu_seconds
        meters[STATEMENTS] = lambda: gateway.counter("tollgate_store_statements_total")
    if redis:
        meters[REDIS_CPU] = redis.cpu_seconds
        meters[REDIS_COMMANDS] = redis.commands
    proxy = Proxy(name, "key, rate, balance on disk", gateway.address, gateway.pid)
    catch_up = gateway.post_staged_charges if crowd else None
    return Node(gateway, customer, Contender(proxy, key, meters, crowd=crowd, catch_up=catch_up))


def _watch_idle(nodes: list[Node], seconds: int) -> None:
    time.sleep(SETTLE_SECONDS)
    before = [node.contender.meters[STATEMENTS]() for node in nodes]
    time.sleep(seconds)
    for node, earlier in zip(nodes, before, strict=True):
        node.idle_statements_per_second = (node.contender.meters[STATEMENTS]() - earlier) / seconds


def _require_counting_in_redis(contender: Contender) -> None:
    """A node that fell back on its own limits would look fast."""
    for each in contender.rounds:
        commands = each.metered[REDIS_COMMANDS]
        # One command can answer for no more than the calls that are in flight together.
        require(
            commands * CONNECTIONS >= each.responses,
            f"Redis ran {commands:,.0f} commands for {each.responses:,} calls, "
            "too few to have counted them",
        )


def _print_table(nodes: list[Node], single: Contender) -> None:
    def row(node: Node) -> list[str]:
        contender, idle = node.contender, node.idle_statements_per_second

        def metered(meter: str, scale: float, unit: str = "") -> str:
            if meter not in contender.meters:
                return "-"
            return f"{contender.per_call(meter) * scale:,.2f}{unit}"

        return [
            contender.proxy.name,
            f"{contender.calls_per_second:,.0f}",
            contender.rate_range,
            f"{contender.calls_per_second / single.calls_per_second:.2f}x",
            f"{contender.p99_ms:.2f} ms",
            f"{contender.cpu_us_per_call:.1f} µs",
            metered(POSTGRES_CPU, 1e6, " µs"),
            metered(REDIS_CPU, 1e6, " µs"),
            metered(STATEMENTS, 1000),
            "-" if idle is None else f"{idle:.1f}",
        ]

    report.table(
        "Cluster",
        [
            "Node",
            "Calls/s",
            "Range",
            "Ratio",
            "p99",
            "Gateway CPU per call",
            "PostgreSQL CPU per call",
            "Redis CPU per call",
            "Statements per 1,000 calls",
            "Statements/s when idle",
        ],
        map(row, nodes),
    )
