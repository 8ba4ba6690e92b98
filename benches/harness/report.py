"""Markdown on standard output, progress on standard error."""

import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from .lab import find_program
from .process import MIB


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def paragraph(text: str) -> None:
    print(text, end="\n\n", flush=True)


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    paragraph(f"### {title}")
    lines = [columns, ["---"] * len(columns), *rows]
    paragraph("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))


def mebibytes(size: float) -> str:
    return f"{size / MIB:.1f} MiB"


def machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    kernel = platform.release().partition("-")[0]
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory_gib:.0f} GiB; {system}, Linux {kernel}."
    )


def version(program: str) -> str:
    answer = subprocess.run([find_program(program), "-v"], capture_output=True, text=True)
    number = re.search(r"\d+\.\d+\.\d+", answer.stdout + answer.stderr)
    return f"{program} {number[0] if number else 'of unknown version'}"
