"""Tollgate, driven as an operator would: a configuration file, signals and the admin API."""

import json
import os
import re
import secrets
import signal
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from .checks import PATIENCE_SECONDS, require, wait_until
from .lab import Lab, render
from .net import call

PRICE = Decimal("0.0001")
CREDIT = Decimal(1_000_000)
# Counted on every call, and never reached.
AMPLE_RPM = 1_000_000_000


def api_section(slug: str, origin: str) -> str:
    return render("tollgate-api.toml", slug=slug, origin=origin, price=PRICE)


@dataclass(frozen=True)
class Customer:
    account: str
    key: str

    @property
    def headers(self) -> dict[str, str]:
        return {"X-Api-Key": self.key}


@dataclass(frozen=True)
class Crowd:
    """Many customers with one key each, among whom the load picks at random."""

    keys: list[str]
    # One key to a line.
    file: Path


class Gateway:
    address: str
    # The process that serves now; an upgrade changes it.
    pid: int

    def __init__(
        self,
        lab: Lab,
        binary: Path,
        apis: str,
        *,
        threads: int = 1,
        access_log: str = "off",
        store: Mapping[str, str] | None = None,
        certificate: Path | None = None,
    ) -> None:
        """`store` holds further settings for that section of the configuration."""
        self._lab = lab
        self.certificate = certificate
        self._binary = binary.absolute()
        self._token = secrets.token_hex(24)
        self._config = lab.subfolder("store") / "tollgate.toml"
        self.data = self._config.with_name("data")
        settings = render(
            "tollgate.toml",
            threads=threads,
            access_log=access_log,
            token=self._token,
            store="\n".join(
                f"{name} = {json.dumps(value)}" for name, value in (store or {}).items()
            ),
        )
        if certificate:
            settings += f'[tls]\ncert = "{certificate}"\nkey = "{certificate}"\n'
        self._config.write_text(settings + apis)
        self.start()

    def enrol(
        self,
        account: str,
        apis: Sequence[str],
        *,
        credit: Decimal = CREDIT,
        limits: Mapping[str, int] | None = None,
        plan: str | None = None,
    ) -> Customer:
        self._admin("POST", "/admin/accounts", {"id": account, "plan": plan})
        if credit:
            self._admin("POST", f"/admin/accounts/{account}/credits", {"amount": str(credit)})
        limits = {"rpm": AMPLE_RPM} if limits is None else limits
        key = self._admin(
            "POST", "/admin/keys", {"account": account, "apis": apis, "limits": limits}
        )
        return Customer(account, key["key"])

    def enrol_crowd(self, size: int, apis: Sequence[str]) -> Crowd:
        keys = [f"tg_live_{secrets.token_hex(24)}" for _ in range(size)]
        rows = (f"crowd-{index},{key},{CREDIT},{AMPLE_RPM}\n" for index, key in enumerate(keys))
        sheet = "account,key,balance,rpm\n" + "".join(rows)
        self._admin("POST", f"/admin/keys/import?apis={','.join(apis)}", sheet)
        file = self._lab.subfolder("crowd") / "keys"
        file.write_text("".join(f"{key}\n" for key in keys))
        return Crowd(keys, file)

    def post_staged_charges(self) -> None:
        """Of the reads that post every account's charges first, this one has the least to show."""
        self._admin("GET", "/admin/vaults")

    def charges(self, customer: Customer) -> int:
        """How many calls at `PRICE` a customer who began with `CREDIT` has paid for.

        For a customer whose plan has tiers, it is the units that they have counted.
        """
        account = self._admin("GET", f"/admin/accounts/{customer.account}")
        if "period" in account:
            return sum(int(meter["used"]) for meter in account["period"]["meters"].values())
        balance = Decimal(account["balance"])
        calls, remainder = divmod(CREDIT - balance, PRICE)
        require(remainder == 0, f"a balance of {balance} is not a whole number of calls")
        return int(calls)

    def counter(self, name: str) -> float:
        """A metric, summed over its labels."""
        status, page = call(self._admin_address, "GET", "/metrics", {})
        require(status == 200, f"GET /metrics gave {status}")
        samples = re.findall(rf"^{name}(?:{{.*}})? (\S+)", page.decode(), re.MULTILINE)
        require(bool(samples), f"Tollgate exports no {name}")
        return sum(map(float, samples))

    def reload(self, added_apis: str) -> None:
        self._config.write_text(self._config.read_text() + added_apis)
        before = len(self._events("reloaded"))
        os.kill(self.pid, signal.SIGHUP)
        wait_until(lambda: len(self._events("reloaded")) > before, "the reload")

    def upgrade(self) -> None:
        """Returns once the successor serves alone."""
        predecessor = self.pid
        os.kill(predecessor, signal.SIGUSR2)
        wait_until(lambda: self._events("serving")[-1]["pid"] != predecessor, "a successor")
        self.pid = self._events("serving")[-1]["pid"]
        self._require_clean_exit(predecessor)
        answering = self._admin("GET", "/health")["pid"]
        require(answering == self.pid, f"process {answering} answers, not successor {self.pid}")

    def stop(self) -> None:
        os.kill(self.pid, signal.SIGTERM)
        self._require_clean_exit(self.pid)

    def stop_and_audit(
        self, customer: Customer | Crowd, responses: int, abandoned_max: int = 0
    ) -> int:
        """Requires a sound ledger with one charge per response, and returns the charges.

        A call that the client abandoned may have been answered, and so charged, unseen.
        """
        self.stop()
        command: list[str | Path] = [self._binary, "ledger", "verify", "--config", self._config]
        verify = subprocess.run(
            command, capture_output=True, text=True, timeout=5 * PATIENCE_SECONDS
        )
        require(verify.returncode == 0, f"ledger verify failed:\n{verify.stdout}{verify.stderr}")

        if isinstance(customer, Crowd):
            # Each account has one credit, and `verify` has matched its entries to its balance.
            accounts, entries = map(int, re.findall(r"\d+", verify.stdout))
            charges = entries - accounts
        else:
            # A new process knows only what reached the disk.
            self.start()
            charges = self.charges(customer)
            self.stop()
        require(
            responses <= charges <= responses + abandoned_max,
            f"{charges} charges for {responses} responses, with up to {abandoned_max} abandoned",
        )
        return charges

    def start(self) -> None:
        command: list[str | Path] = [self._binary, "serve", "--config", self._config]
        self._process = self._lab.start("tollgate", command, is_proxy=True)
        self._process.wait_for(lambda: bool(self._events("serving")), "Tollgate to serve")
        serving = self._events("serving")[0]
        self.address = serving["listen"]
        self.pid = serving["pid"]
        self._admin_address: str = serving["admin"]

    def _admin(self, method: str, path: str, body: object = None) -> Any:
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        payload = body if body is None or isinstance(body, str) else json.dumps(body)
        status, answer = call(self._admin_address, method, path, headers, payload)
        require(200 <= status < 300, f"{method} {path} gave {status}: {answer!r}")
        return json.loads(answer) if answer else None

    def _events(self, message: str) -> list[dict[str, Any]]:
        *whole_lines, _unfinished = self._process.log.read_text().split("\n")
        events = (json.loads(line) for line in whole_lines if line.startswith("{"))
        return [event for event in events if event.get("message") == message]

    def _require_clean_exit(self, pid: int) -> None:
        ended = os.WEXITED | os.WNOHANG | os.WNOWAIT
        wait_until(lambda: os.waitid(os.P_PID, pid, ended) is not None, f"process {pid} to exit")
        if pid == self._process.child.pid:
            status = self._process.child.wait()
        else:
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        require(status == 0, f"Tollgate exited with {status}:\n{self._process.last_words()}")
