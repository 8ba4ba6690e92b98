"""The proxies that Tollgate is measured against."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .gateway import AMPLE_RPM
from .lab import Lab, find_program, render
from .net import free_address
from .nginx import start_nginx


@dataclass(frozen=True)
class Proxy:
    name: str
    work: str
    address: str
    # The process that serves: for nginx, the worker.
    pid: int
    checks_keys: bool = True


@dataclass(frozen=True)
class Task:
    """What every peer is set up to serve, so that all get the very same request."""

    origin: str
    prefix: str
    key: str
    bare_pingora: Path
    rpm: int = AMPLE_RPM
    balance: int = 10**12
    certificate: Path | None = None

    def render(self, template: str, listen: str) -> str:
        pem = self.certificate
        nginx_tls = (
            f' ssl; ssl_protocols TLSv1.3; ssl_certificate "{pem}"; ssl_certificate_key "{pem}"'
        )
        return render(
            template,
            listen=listen,
            origin=self.origin,
            prefix=self.prefix,
            key=self.key,
            rpm=self.rpm,
            balance=self.balance,
            nginx_tls=nginx_tls if pem else "",
            haproxy_tls=f' ssl crt "{pem}"' if pem else "",
        )


def _pingora(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    command: list[str | Path] = [task.bare_pingora.absolute(), address, task.origin]
    process = lab.serve("pingora", command, address, is_proxy=True)
    return Proxy("bare Pingora", "none", address, process.child.pid, checks_keys=False)


def _nginx(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    site = task.render("nginx-keys.conf", address)
    worker = start_nginx(lab, lab.subfolder("nginx-keys"), site, address, is_proxy=True)
    return Proxy("nginx", "key, rate", address, worker)


def _nginx_lua(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    site = task.render("nginx-lua.conf", address)
    folder, modules = lab.subfolder("nginx-lua"), ["ndk_http_module", "ngx_http_lua_module"]
    worker = start_nginx(lab, folder, site, address, is_proxy=True, modules=modules)
    return Proxy("nginx + Lua", "key, rate, balance in memory", address, worker)


def _haproxy(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    config = lab.folder / "haproxy.cfg"
    config.write_text(task.render("haproxy.cfg", address))
    command: list[str | Path] = [find_program("haproxy"), "-db", "-f", config]
    process = lab.serve("haproxy", command, address, is_proxy=True)
    return Proxy("HAProxy", "key, rate", address, process.child.pid)


BASELINE = "pingora"
RIVAL = "nginx-lua"
PEERS: dict[str, Callable[[Lab, Task], Proxy]] = {
    BASELINE: _pingora,
    "nginx": _nginx,
    "nginx-lua": _nginx_lua,
    "haproxy": _haproxy,
}
