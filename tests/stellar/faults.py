"""The faults that a test has asked for and that no call has met yet."""

import threading
from dataclasses import dataclass

ANY_METHOD = {"hang_before", "hang_after", "http_500", "garbage", "rpc_error"}
BY_METHOD = {
    "getNetwork": set(),
    "getLatestLedger": set(),
    "getLedgerEntries": set(),
    "simulateTransaction": set(),
    "sendTransaction": {"try_again_later", "drop", "error_after_apply", "fail_on_apply"},
    "getTransaction": {"not_found"},
}


@dataclass
class Fault:
    method: str
    kind: str
    times: int
    function: str | None


class Faults:
    def __init__(self) -> None:
        self.armed: list[Fault] = []
        self.holding = 0
        self.release = threading.Event()

    def add(self, method: str, fault: str, times: int = 1, function: str | None = None) -> None:
        if method not in BY_METHOD or fault not in ANY_METHOD | BY_METHOD[method]:
            raise ValueError(f"{method} has no fault {fault}")
        if type(times) is not int or times < 0:
            raise ValueError("times must be a whole number")
        self.armed.append(Fault(method, fault, times, function))

    def take(self, method: str, function: str | None) -> str | None:
        for index, fault in enumerate(self.armed):
            if fault.method == method and fault.function in (None, function):
                if fault.times == 1:
                    del self.armed[index]
                elif fault.times:
                    fault.times -= 1
                return fault.kind
        return None

    def left(self) -> int:
        """One that lasts until cleared counts once."""
        return sum(fault.times or 1 for fault in self.armed)

    def clear(self) -> None:
        self.armed.clear()
        self.release.set()
        self.release = threading.Event()
