"""The folder and the processes of one scenario, cleared away together."""

import os
import pwd
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .checks import Failure
from .net import is_listening
from .process import Process, adopt_orphans

ROOT = Path(__file__).resolve().parents[2]
TEMPLATES = ROOT / "benches" / "templates"
BUILT_TOOLS = ROOT / "target" / "tools" / "bin"
# Not the system's temporary folder: that is often in memory, where syncing a journal is free.
SCRATCH = ROOT / "target" / "bench"


@dataclass(frozen=True)
class Lab:
    folder: Path
    proxy_core: int | None
    cleanup: ExitStack

    def subfolder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        *,
        is_proxy: bool = False,
        user: pwd.struct_passwd | None = None,
    ) -> Process:
        """Proxies get their own core; everything else inherits the harness's."""
        if is_proxy and self.proxy_core is not None:
            command = ["taskset", "--cpu-list", str(self.proxy_core), *command]
        process = Process(name, command, self.subfolder(name) / "output.log", user)
        self.cleanup.callback(process.kill)
        return process

    def serve(
        self, name: str, command: Sequence[str | Path], address: str, *, is_proxy: bool = False
    ) -> Process:
        process = self.start(name, command, is_proxy=is_proxy)
        process.wait_for(lambda: is_listening(address), f"{name} to listen")
        return process


@contextmanager
def open_lab(name: str, proxy_core: int | None = None) -> Iterator[Lab]:
    """Keeps the folder, with its logs and ledgers, only if something went wrong."""
    adopt_orphans()
    SCRATCH.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=SCRATCH))
    try:
        with ExitStack() as cleanup:
            yield Lab(folder, proxy_core, cleanup)
    except Exception as error:
        error.add_note(f"logs are in {folder}")
        raise
    shutil.rmtree(folder)


def unwind_on_termination() -> None:
    """Servers run in their own process groups, so only our clean-up ends them."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))


def render(template: str, **values: object) -> str:
    """Fills in `{{name}}`; nginx has taken the dollar sign."""
    text = (TEMPLATES / template).read_text()
    return re.sub(r"\{\{(\w+)\}\}", lambda match: str(values[match[1]]), text)


def find_program(name: str) -> str:
    """Looks in sbin too, which Debian leaves out of an ordinary user's PATH."""
    folders = [*os.get_exec_path(), "/usr/sbin", "/sbin", str(BUILT_TOOLS)]
    found = shutil.which(name, path=os.pathsep.join(folders))
    if found is None:
        raise Failure(f"{name} is not installed; run scripts/setup bench")
    return found
