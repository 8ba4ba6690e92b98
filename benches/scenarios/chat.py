"""Metered chat calls, small and large, beside LiteLLM's proxy."""

import json
import secrets
from dataclasses import dataclass
from pathlib import Path

from ..harness import report
from ..harness.checks import require
from ..harness.gateway import PRICE, Gateway
from ..harness.lab import ROOT, Lab, render
from ..harness.net import call, free_address, host_and_port
from ..harness.origins import COMPLETION_TOKENS, start_fixed_origin
from ..harness.peers import Proxy
from ..harness.process import KIB
from ..harness.wrk import Wrk
from .contest import PREFIX, SLUG, Contender, compete
from .options import Options

PROMPT_KIB = [4, 400]
# Few enough that the slower proxy answers each within wrk's timeout.
CONNECTIONS = 8
LITELLM = ROOT / "target/venv-litellm/bin/litellm"
# What it would otherwise download.
BUNDLED = [
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "MODEL_COST_MAP",
    "POLICY_TEMPLATES",
]
OFFLINE = ["env", *(f"LITELLM_LOCAL_{name}=True" for name in BUNDLED)]


@dataclass
class Chatter(Contender):
    request: Path = Path()

    def check(self) -> None:
        def post(key: str) -> tuple[int, bytes]:
            headers = {"Authorization": f"Bearer {key}", "Content-Type": "application/json"}
            return call(self.proxy.address, "POST", self.path, headers, self.request.read_text())

        name, (status, body) = self.proxy.name, post(self.key)
        require(status == 200, f"{name} answered a good key with {status}: {body[:200]!r}")
        reported = json.loads(body)["usage"]["completion_tokens"]
        require(reported == COMPLETION_TOKENS, f"{name} reported {reported} tokens")
        require(post("sk-wrong")[0] >= 400, f"{name} served a bad key")
        self.responses += 1

    def start_wrk(self, lab: Lab, seconds: int) -> Wrk:
        return Wrk(
            lab,
            self.url,
            seconds,
            connections=CONNECTIONS,
            template="wrk-post.lua",
            script_arguments=[self.request, self.key],
        )


def run(lab: Lab, options: Options) -> None:
    origin = start_fixed_origin(lab)
    # The tokens of each call cost `PRICE`, so the ledger check counts calls.
    price = PRICE * 10**6 / COMPLETION_TOKENS
    apis = render("tollgate-chat.toml", slug=SLUG, origin=origin, output_price=price)
    gateway = Gateway(lab, options.binary, apis)
    customer = gateway.enrol("bench", [SLUG])
    tollgate = Proxy("Tollgate", "metered", gateway.address, gateway.pid)
    litellm, master_key = _start_litellm(lab, origin)

    rows, responses = [], 0
    for size in PROMPT_KIB:
        request = lab.folder / f"request-{size}.json"
        message = {"role": "user", "content": "tide " * (size * KIB // len("tide "))}
        request.write_text(json.dumps({"model": "small", "messages": [message]}))
        path = "/v1/chat/completions"
        ours = Chatter(tollgate, customer.key, path=PREFIX + path, request=request)
        theirs = Chatter(litellm, master_key, path=path, request=request)
        compete(lab, [ours, theirs], options)
        responses += ours.responses
        rates = [f"{each.calls_per_second:,.0f}" for each in (ours, theirs)]
        costs = [f"{each.cpu_us_per_call:,.0f} µs" for each in (ours, theirs)]
        ratio = ours.calls_per_second / theirs.calls_per_second
        rows.append([f"{size} KiB", *rates, *costs, f"{ratio:,.0f}x"])

    columns = ["Request", "Tollgate/s", "LiteLLM/s", "Tollgate's CPU", "LiteLLM's CPU", "Ratio"]
    report.table("Metered chat calls", columns, rows)
    abandoned = CONNECTIONS * (options.rounds + 1) * len(PROMPT_KIB)
    gateway.stop_and_audit(customer, responses, abandoned)
    report.paragraph("The charges matched the reported tokens, and `ledger verify` passed.")


def _start_litellm(lab: Lab, origin: str) -> tuple[Proxy, str]:
    require(LITELLM.is_file(), "LiteLLM is not installed; run scripts/setup bench")
    address, key = free_address(), f"sk-{secrets.token_hex(16)}"
    config = lab.folder / "litellm.yaml"
    config.write_text(render("litellm.yaml", origin=origin, key=key))
    host, port = host_and_port(address)
    options = [f"--host={host}", f"--port={port}", f"--config={config}"]
    process = lab.serve("litellm", [*OFFLINE, LITELLM, *options], address, is_proxy=True)
    return Proxy("LiteLLM", "master key", address, process.child.pid), key
