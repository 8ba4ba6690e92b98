"""The proxies that Tollgate is measured against."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .gateway import AMPLE_RPM
from .lab import Lab, find_program, render
from .net import free_address
from .nginx import start_nginx
from .stores import Redis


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
    keys: Sequence[str]
    bare_pingora: Path
    rpm: int = AMPLE_RPM
    balance: int = 10**12
    certificate: Path | None = None

    def render(self, lab: Lab, template: str, listen: str, **more: object) -> str:
        keys = lab.subfolder("keys") / "keys"
        keys.write_text("".join(f"{key}\n" for key in self.keys))
        pem = self.certificate
        nginx_tls = (
            f' ssl; ssl_protocols TLSv1.3; ssl_certificate "{pem}"; ssl_certificate_key "{pem}"'
        )
        return render(
            template,
            listen=listen,
            origin=self.origin,
            prefix=self.prefix,
            keys=keys,
            key_map="\n".join(f"{key} account-{index};" for index, key in enumerate(self.keys)),
            rpm=self.rpm,
            balance=self.balance,
            nginx_tls=nginx_tls if pem else "",
            haproxy_tls=f' ssl crt "{pem}"' if pem else "",
            **more,
        )


def _pingora(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    command: list[str | Path] = [task.bare_pingora.absolute(), address, task.origin]
    process = lab.serve("pingora", command, address, is_proxy=True)
    return Proxy("bare Pingora", "none", address, process.child.pid, checks_keys=False)


def _nginx(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    site = task.render(lab, "nginx-keys.conf", address)
    worker = start_nginx(lab, lab.subfolder("nginx-keys"), site, address, is_proxy=True)
    return Proxy("nginx", "key, rate", address, worker)


def _nginx_lua(lab: Lab, task: Task) -> Proxy:
    charge = render("charge-in-memory.lua")
    return _start_lua(lab, task, "nginx + Lua", "key, rate, balance in memory", charge)


def _nginx_redis(lab: Lab, task: Task) -> Proxy:
    redis = Redis(lab, is_durable=True)
    charge = render(
        "charge-in-redis.lua", host=redis.host, port=redis.port, password=redis.password
    )
    return _start_lua(lab, task, "nginx + Lua + Redis", "key, rate, balance in Redis", charge)


def _start_lua(lab: Lab, task: Task, name: str, work: str, charge: str) -> Proxy:
    address = free_address()
    site = task.render(lab, "nginx-lua.conf", address, charge=charge)
    folder, modules = lab.subfolder("nginx-lua"), ["ndk_http_module", "ngx_http_lua_module"]
    worker = start_nginx(lab, folder, site, address, is_proxy=True, modules=modules)
    return Proxy(name, work, address, worker)


def _haproxy(lab: Lab, task: Task) -> Proxy:
    address = free_address()
    config = lab.folder / "haproxy.cfg"
    config.write_text(task.render(lab, "haproxy.cfg", address))
    command: list[str | Path] = [find_program("haproxy"), "-db", "-f", config]
    process = lab.serve("haproxy", command, address, is_proxy=True)
    return Proxy("HAProxy", "key, rate", address, process.child.pid)


BASELINE = "pingora"
RIVAL = "nginx-lua"
PEERS: dict[str, Callable[[Lab, Task], Proxy]] = {
    BASELINE: _pingora,
    "nginx": _nginx,
    "nginx-lua": _nginx_lua,
    "nginx-redis": _nginx_redis,
    "haproxy": _haproxy,
}
