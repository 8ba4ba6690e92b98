"""Starts an nginx that keeps all its files in one folder."""

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from .checks import Failure
from .lab import Lab, find_program, render
from .process import children


def start_nginx(
    lab: Lab, folder: Path, site: str, address: str, *, is_proxy: bool, modules: Sequence[str] = ()
) -> int:
    """Serves `site`, the inside of an `http` block, and returns the worker's process id."""
    preamble = [f"load_module {_modules_folder()}/{module}.so;" for module in modules]
    if os.geteuid() == 0:
        # Otherwise the worker becomes `nobody`, who cannot enter the folder.
        preamble.append("user root;")
    config = folder / "nginx.conf"
    config.write_text(render("nginx.conf", preamble="\n".join(preamble), site=site))

    command: list[str | Path] = [find_program("nginx"), "-e", "stderr", "-p", folder, "-c", config]
    master = lab.serve("nginx", command, address, is_proxy=is_proxy)
    master.wait_for(lambda: bool(children(master.child.pid)), "nginx's worker")
    return children(master.child.pid)[0]


def _modules_folder() -> str:
    build = subprocess.run([find_program("nginx"), "-V"], capture_output=True, text=True).stderr
    if found := re.search(r"--modules-path=(\S+)", build):
        return found[1]
    raise Failure("nginx -V names no folder of modules")
