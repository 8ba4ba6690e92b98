"""What the command line decides."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    binary: Path
    bare_pingora: Path
    peers: list[str]
    rounds: int
    seconds: int
    body_mib: int
    streams: int
    keys: int
    entries: int
    soak_seconds: int
