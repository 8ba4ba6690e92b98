"""Reloads and upgrades under load must fail no call and lose no charge."""

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Customer, Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import start_fixed_origin
from ..harness.wrk import CONNECTIONS, Wrk
from .options import Options

SLUG = "bench"
RELOADS = 10
UPGRADE_AFTER_RELOADS = (3, 6, 9)
CALLS_BETWEEN_STEPS = 2_000
# Only a bound: wrk is interrupted after the last step.
LOAD_SECONDS_MAX = 300


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    gateway = Gateway(lab, options.binary, api_section(SLUG, origin))
    customer = gateway.enrol("bench", [SLUG])
    url = f"http://{gateway.address}/v1/call/{SLUG}/quote"
    wrk = Wrk(lab, url, LOAD_SECONDS_MAX, key=customer.key)

    def await_traffic() -> None:
        goal = gateway.charges(customer) + CALLS_BETWEEN_STEPS
        wrk.process.wait_for(lambda: gateway.charges(customer) >= goal, "more paid calls")

    await_traffic()
    for reload in range(1, RELOADS + 1):
        _add_api(gateway, customer, f"added-{reload}", origin)
        await_traffic()
        if reload in UPGRADE_AFTER_RELOADS:
            gateway.upgrade()
            await_traffic()

    summary = wrk.interrupt()
    summary.require_success("Tollgate")
    charges = gateway.stop_and_audit(customer, summary.responses, abandoned_max=CONNECTIONS)
    errors = summary.error_responses + sum(summary.socket_errors.values())
    counts = [RELOADS, len(UPGRADE_AFTER_RELOADS), summary.responses, charges, errors]
    report.table(
        "Reloads and upgrades under load",
        ["Reloads", "Upgrades", "Responses read", "Charges", "Errors", "p99"],
        [[*(f"{count:,}" for count in counts), f"{summary.p99_ms:.2f} ms"]],
    )


def _add_api(gateway: Gateway, customer: Customer, slug: str, origin: str) -> None:
    """Reloads, and shows that it took: the key is for another API, so 404 turns into 401."""

    def status() -> int:
        return call(gateway.address, "GET", f"/v1/call/{slug}", customer.headers)[0]

    before = status()
    gateway.reload(api_section(slug, origin))
    after = status()
    require((before, after) == (404, 401), f"{slug} gave {before}, and {after} after the reload")
