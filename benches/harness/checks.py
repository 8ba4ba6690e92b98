"""How a run fails, and how it waits."""

import time
from collections.abc import Callable
from http.client import HTTPException
from subprocess import TimeoutExpired

PATIENCE_SECONDS = 60
POLL_SECONDS = 0.02


class Failure(Exception):
    """A check did not hold."""


# What a faulty server can cause. Anything else is a fault in the harness and earns a traceback.
EXPECTED_ERRORS = (Failure, HTTPException, OSError, TimeoutExpired)


def describe(error: Exception) -> str:
    headline = str(error) if isinstance(error, Failure) else repr(error)
    return "\n".join([headline, *getattr(error, "__notes__", [])])


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def wait_until(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        require(time.monotonic() < deadline, f"waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(POLL_SECONDS)
