"""A child process, and what the kernel says it uses."""

import contextlib
import ctypes
import os
import pwd
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from .checks import require, wait_until

KIB = 1024
MIB = 1024 * KIB
PR_SET_CHILD_SUBREAPER = 36
LIBC = ctypes.CDLL(None)
# Ended children's user and system ticks, among the fields that follow the name in /proc/PID/stat.
REAPED_TIMES = slice(13, 15)


class Process:
    """Runs in a process group of its own, so that `kill` reaches its descendants too."""

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        log: Path,
        user: pwd.struct_passwd | None = None,
    ) -> None:
        self.name = name
        self.log = log
        with log.open("ab") as output:
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
                # Another user may be unable to enter our working folder.
                cwd="/" if user else None,
                user=user.pw_uid if user else None,
                group=user.pw_gid if user else None,
                extra_groups=[] if user else None,
            )

    def wait_for(self, condition: Callable[[], bool], what: str) -> None:
        """Like `wait_until`, but gives up at once if the process has ended."""

        def holds() -> bool:
            require(self.child.poll() is None, f"{self.name} ended early:\n{self.last_words()}")
            return condition()

        wait_until(holds, what)

    def last_words(self) -> str:
        return "\n".join(self.log.read_text(errors="replace").splitlines()[-10:])

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()
        with contextlib.suppress(ChildProcessError):
            while True:
                os.waitpid(-self.child.pid, 0)


def adopt_orphans() -> None:
    """Lets us wait for a process that outlives its parent, as an upgraded gateway does."""
    status = LIBC.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    require(status == 0, "could not become a subreaper")


def children(pid: int) -> list[int]:
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def cpu_seconds(pid: int) -> float:
    """User and system time of all the process's threads."""
    clock = ctypes.c_int()
    if error := LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)


def family_cpu_seconds(pid: int) -> float:
    """The same for a process and its children, whether they still run or have ended."""
    while True:
        living = children(pid)
        reaped = _reaped_seconds(pid)
        # A child reaped meanwhile would be counted twice or not at all.
        with contextlib.suppress(OSError):
            total = reaped + sum(map(cpu_seconds, [pid, *living]))
            if children(pid) == living:
                return total


def resident_bytes(pid: int) -> int:
    return _status_bytes(pid, "VmRSS")


def open_descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def peak_resident_bytes(pid: int) -> int:
    """The kernel's high-water mark, which no sampling interval can miss."""
    return _status_bytes(pid, "VmHWM")


def reset_peak(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def _reaped_seconds(pid: int) -> float:
    after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, after_name[REAPED_TIMES])) / os.sysconf("SC_CLK_TCK")


def _status_bytes(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * KIB for line in lines if line.startswith(f"{field}:"))
