"""The servers that a cluster shares, on loopback and on the harness's core."""

import os
import pwd
import re
import secrets
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from .checks import PATIENCE_SECONDS, Failure, require
from .lab import Lab, find_program, render
from .net import free_address, host_and_port
from .process import cpu_seconds, family_cpu_seconds

ROLE = "tollgate"
# Unlike /tmp, it is on a disk, so a sync there has its real cost.
PUBLIC_SCRATCH = "/var/tmp"


class Postgres:
    """A new server with PostgreSQL's default settings, so every commit is synced."""

    def __init__(self, lab: Lab) -> None:
        programs, user = _postgres_programs(), _postgres_user()
        folder = lab.subfolder("postgres-data") if user is None else _folder_for(lab, user)
        address, password = free_address(), secrets.token_hex(16)
        host, port = host_and_port(address)
        self.url = f"postgres://{ROLE}:{password}@{address}/postgres"

        data, password_file = folder / "data", folder / "password"
        password_file.write_text(password)
        password_file.chmod(0o644)
        options = [f"--username={ROLE}", f"--pwfile={password_file}", "--auth=scram-sha-256"]
        options += ["--encoding=UTF8", "--no-locale"]
        initdb = lab.start("initdb", [programs / "initdb", *options, data], user=user)
        status = initdb.child.wait(PATIENCE_SECONDS)
        require(status == 0, f"initdb exited with {status}:\n{initdb.last_words()}")

        options = [f"--listen_addresses={host}", f"--port={port}", "--unix_socket_directories="]
        command: list[str | Path] = [programs / "postgres", "-D", data, *options, "--fsync=on"]
        self._process = lab.start("postgres", command, user=user)
        lab.cleanup.callback(self._stop)
        # It listens before it accepts sessions.
        self._process.wait_for(
            lambda: "ready to accept connections" in self._process.log.read_text(),
            "PostgreSQL to start",
        )
        self.version = f"PostgreSQL {(data / 'PG_VERSION').read_text().strip()}"

    def cpu_seconds(self) -> float:
        return family_cpu_seconds(self._process.child.pid)

    def _stop(self) -> None:
        """Its children leave the process group, and a kill would leak its shared memory."""
        self._process.child.send_signal(signal.SIGQUIT)
        self._process.child.wait(PATIENCE_SECONDS)


class Redis:
    def __init__(self, lab: Lab, *, is_durable: bool = False) -> None:
        address, self.password = free_address(), secrets.token_hex(16)
        self.host, self.port = host_and_port(address)
        self.url = f"redis://:{self.password}@{address}"

        folder = lab.subfolder("redis-data")
        config = folder / "redis.conf"
        config.write_text(
            render(
                "redis.conf",
                host=self.host,
                port=self.port,
                password=self.password,
                folder=folder,
                appendonly="yes" if is_durable else "no",
            )
        )
        self._process = lab.serve("redis", [find_program("redis-server"), config], address)
        self.version = f"Redis {self._info('redis_version')}"

    def cpu_seconds(self) -> float:
        return cpu_seconds(self._process.child.pid)

    def commands(self) -> int:
        """How many it has run, counting those inside scripts."""
        return int(self._info("total_commands_processed"))

    def _info(self, field: str) -> str:
        answer = subprocess.run(
            [find_program("redis-cli"), "-h", self.host, "-p", str(self.port), "info"],
            env=os.environ | {"REDISCLI_AUTH": self.password},
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        if found := re.search(rf"^{field}:(\S+)", answer.stdout, re.MULTILINE):
            return found[1]
        raise Failure(f"Redis did not report {field}:\n{answer.stdout}{answer.stderr}")


def _postgres_programs() -> Path:
    """Debian keeps each release's programs in a folder of its own, off the PATH."""
    installed = Path("/usr/lib/postgresql").glob("[0-9]*/bin/initdb")
    newest = max(installed, key=lambda initdb: float(initdb.parts[-3]), default=None)
    return (newest or Path(find_program("initdb")).resolve()).parent


def _postgres_user() -> pwd.struct_passwd | None:
    """Whom to run it as, if not ourselves: PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return None
    try:
        return pwd.getpwnam("postgres")
    except KeyError:
        return pwd.getpwnam("nobody")


def _folder_for(lab: Lab, user: pwd.struct_passwd) -> Path:
    """In the lab, unless the checkout is closed to other users, as one under /root is."""
    if all(parent.stat().st_mode & 0o001 for parent in lab.folder.resolve().parents):
        lab.folder.chmod(0o711)
        folder = lab.subfolder("postgres-data").resolve()
    else:
        folder = Path(tempfile.mkdtemp(prefix="tollgate-bench-", dir=PUBLIC_SCRATCH))
        lab.cleanup.callback(shutil.rmtree, folder)
    os.chown(folder, user.pw_uid, user.pw_gid)
    return folder
