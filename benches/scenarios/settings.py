"""What each setting costs, beside the default."""

import os
from dataclasses import replace

from ..harness import report
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.peers import Proxy
from .contest import SLUG, Contender, abandoned_max, compete
from .options import Options

LOGGED, THREADED = "Access log on", "Two threads, one account"
IN_FREE_TIER, IN_PAID_TIER = "In a plan's free tier", "In a plan's paid tier"
TARGETS = {
    LOGGED: "rate at least 0.9x",
    THREADED: "CPU at most 1.25x",
    IN_FREE_TIER: "CPU at most 1.1x",
    IN_PAID_TIER: "CPU at most 1.1x",
}
PLAN_NAMES = {IN_FREE_TIER: "free", IN_PAID_TIER: "paid"}
PLANS = f"""
[plans]
free.tiers.{SLUG} = [{{ up_to = 1_000_000_000, price = "0" }}]
paid.tiers.{SLUG} = [{{ up_to = 10, price = "0" }}, {{ price = "0.00005" }}]
"""
# No payment is ordered, so nothing calls `api_url`.
PORTAL = """
[portal]
listen = "127.0.0.1:0"
url = "https://portal.example"
apis = "*"

[stripe]
secret_key = "sk_test_unused"
webhook_secret = "unused"
api_url = "http://127.0.0.1:9"
"""


def run(lab: Lab, options: Options) -> None:
    apis = api_section(SLUG, start_fixed_origin(lab))
    binary = options.binary
    gateways = {
        "Default": Gateway(lab, binary, apis),
        LOGGED: Gateway(lab, binary, apis, access_log="access.log"),
        '`store.sync = "always"`': Gateway(lab, binary, apis, store={"sync": "always"}),
        "Portal and payments on": Gateway(lab, binary, apis + PORTAL),
        IN_FREE_TIER: Gateway(lab, binary, apis + PLANS),
        IN_PAID_TIER: Gateway(lab, binary, apis + PLANS),
        THREADED: _start_on_both_cores(lab, options, apis),
    }
    customers = {
        name: gateway.enrol("bench", [SLUG], plan=PLAN_NAMES.get(name))
        for name, gateway in gateways.items()
    }
    contenders = {
        name: Contender(Proxy(name, "paid call", each.address, each.pid), customers[name].key)
        for name, each in gateways.items()
    }
    compete(lab, list(contenders.values()), options)

    default = contenders["Default"]
    report.table(
        "Settings",
        ["Setting", "Requests/s", "Rate ratio", "CPU per call", "CPU ratio", "Target"],
        (
            [
                name,
                f"{each.calls_per_second:,.0f}",
                f"{each.calls_per_second / default.calls_per_second:.2f}x",
                f"{each.cpu_us_per_call:.1f} µs",
                f"{each.cpu_us_per_call / default.cpu_us_per_call:.2f}x",
                TARGETS.get(name, ""),
            ]
            for name, each in contenders.items()
        ),
    )
    for name, gateway in gateways.items():
        gateway.stop_and_audit(customers[name], contenders[name].responses, abandoned_max(options))
    report.paragraph("The charges matched the responses, and `ledger verify` passed.")


def _start_on_both_cores(lab: Lab, options: Options, apis: str) -> Gateway:
    """An unpinned gateway inherits the harness's cores, so those are widened for its start."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, own if lab.proxy_core is None else own | {lab.proxy_core})
    try:
        return Gateway(replace(lab, proxy_core=None), options.binary, apis, threads=2)
    finally:
        os.sched_setaffinity(0, own)
