"""A paid MCP tool call, beside the same bytes as a flat POST."""

import json
from dataclasses import dataclass

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.net import call
from ..harness.origins import start_fixed_origin
from ..harness.peers import Proxy
from .chat import CONNECTIONS, Chatter
from .contest import compete
from .options import Options

SLUGS = ["flat", "mcp"]
PARAMS = {"name": "height", "arguments": {"port": "Oban", "note": "tide " * 40}}


@dataclass
class ToolCaller(Chatter):
    def check(self) -> None:
        headers = {"X-Api-Key": self.key}
        status, body = call(
            self.proxy.address, "POST", self.path, headers, self.request.read_text()
        )
        require(status == 200 and "result" in json.loads(body), f"a call got {status}: {body!r}")
        self.responses += 1


def run(lab: Lab, options: Options) -> None:
    origin = f"{start_fixed_origin(lab)}/mcp"
    apis = "".join(api_section(slug, origin) for slug in SLUGS) + 'protocol = "mcp"\n'
    gateway = Gateway(lab, options.binary, apis)
    customer, request = gateway.enrol("bench", SLUGS), lab.folder / "call.json"
    request.write_text(
        json.dumps({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": PARAMS})
    )
    proxy = Proxy("Tollgate", "paid", gateway.address, gateway.pid)
    flat, mcp = (
        ToolCaller(proxy, customer.key, path=f"/v1/call/{slug}", request=request) for slug in SLUGS
    )
    compete(lab, [flat, mcp], options)
    costs = [f"{each.cpu_us_per_call:.1f} µs" for each in (flat, mcp)]
    ratio = f"{mcp.cpu_us_per_call / flat.cpu_us_per_call:.2f}x"
    report.table(
        "MCP tool calls", ["CPU per flat POST", "Per tool call", "Ratio"], [[*costs, ratio]]
    )
    abandoned = CONNECTIONS * (options.rounds + 1) * len(SLUGS)
    gateway.stop_and_audit(customer, flat.responses + mcp.responses, abandoned)
