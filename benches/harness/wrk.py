"""Load from wrk."""

import json
import signal
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .checks import PATIENCE_SECONDS, require
from .lab import Lab, find_program, render

CONNECTIONS = 64


@dataclass(frozen=True)
class Summary:
    responses: int
    seconds: float
    p99_ms: float
    socket_errors: dict[str, int]
    error_responses: int

    def require_no_socket_error(self, target: str) -> None:
        errors = {kind: count for kind, count in self.socket_errors.items() if count}
        require(not errors, f"{target}: wrk saw socket errors: {errors}")

    def require_success(self, target: str) -> None:
        self.require_no_socket_error(target)
        require(self.error_responses == 0, f"{target}: {self.error_responses} error responses")
        require(self.responses > 0, f"{target} answered no call")


class Wrk:
    """One run of wrk, which starts at once."""

    def __init__(
        self,
        lab: Lab,
        url: str,
        seconds: int,
        *,
        key: str | None = None,
        connections: int = CONNECTIONS,
        template: str | None = None,
        script_arguments: Sequence[str | Path] = (),
    ) -> None:
        """`template` names a Lua script that makes the requests."""
        script = lab.subfolder("script") / "wrk.lua"
        script.write_text((render(template) if template else "") + render("wrk-summary.lua"))
        options = ["--threads=1", f"--connections={connections}", f"--duration={seconds}s"]
        # wrk leaves slower calls out of its latency figures, and counts them as errors.
        options += ["--timeout=5s", f"--script={script}"]
        if key is not None:
            options.append(f"--header=X-Api-Key: {key}")
        self._seconds = seconds
        self.process = lab.start("wrk", [find_program("wrk"), *options, url, *script_arguments])

    def finish(self) -> Summary:
        status = self.process.child.wait(self._seconds + PATIENCE_SECONDS)
        require(status == 0, f"wrk exited with {status}:\n{self.process.last_words()}")
        return Summary(**json.loads(self.process.log.read_text().splitlines()[-1]))

    def interrupt(self) -> Summary:
        require(self.process.child.poll() is None, "wrk ended before it was told to")
        self.process.child.send_signal(signal.SIGINT)
        return self.finish()
