"""The vault contract: one balance, and deductions that are deduplicated by request id."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import scvals
from scvals import HostError
from stellar_sdk import scval, xdr

I128_MAX = 2**127 - 1
MAX_BATCH = 50
ID_LIFETIME_SECONDS = 30 * 24 * 3600
ARITY = {"balance": 0, "is_request_processed": 1, "batch_deduct": 2, "deduct": 3}


class Refusal(IntEnum):
    UNAUTHORIZED = 3
    PAUSED = 4
    INSUFFICIENT_BALANCE = 5
    AMOUNT_NOT_POSITIVE = 6
    EXCEEDS_MAX_DEDUCT = 7
    BATCH_EMPTY = 21
    BATCH_TOO_LARGE = 22
    DUPLICATE_REQUEST_ID = 29


class Item(NamedTuple):
    amount: int
    request_id: str | None


@dataclass(frozen=True)
class Effect:
    """What a call returns and would change. `caller` must have authorised it."""

    value: xdr.SCVal
    caller: str | None = None
    items: tuple[Item, ...] = ()
    rent: int = 0
    restores: bool = False


def require(condition: bool, refusal: Refusal) -> None:
    if not condition:
        raise HostError("Contract", f"#{refusal.value}", "failing with contract error")


def read_item(amount: xdr.SCVal, request_id: xdr.SCVal) -> Item:
    return Item(scvals.i128(amount), scvals.optional_symbol(request_id))


@dataclass
class Vault:
    authorized_caller: str
    balance: int = 0
    paused: bool = False
    max_deduct: int = I128_MAX
    # What the next deduction pays to extend the contract's life.
    rent: int = 0
    archived: bool = False
    # A later version of the contract, whose request ids are numbers.
    numeric_ids: bool = False
    deductions: list[dict[str, object]] = field(default_factory=list)
    remembered_until: dict[str, int] = field(default_factory=dict)

    def evaluate(self, function: str, args: list[xdr.SCVal], now: int) -> Effect:
        """Changes nothing, so that simulation and application can share it."""
        for arg in args:
            scvals.validate(arg)
        if function not in ARITY:
            raise HostError("WasmVm", "MissingValue", "no such contract function")
        if len(args) != ARITY[function]:
            raise HostError("WasmVm", "UnexpectedSize", "VM call failed: MismatchingParameterLen")
        if function == "balance":
            return Effect(scval.to_int128(self.balance))
        if function == "is_request_processed":
            return Effect(scval.to_bool(self._processed(scvals.symbol(args[0]), now)))
        caller = scvals.address(args[0])
        if self.numeric_ids:
            scvals.expect(args[-1], xdr.SCValType.SCV_U64)
        if function == "deduct":
            return self._deduct(caller, [read_item(*args[1:])], now)
        fields = (scvals.struct(item, "amount", "request_id") for item in scvals.vector(args[1]))
        return self._deduct(caller, [read_item(*pair) for pair in fields], now)

    def commit(self, effect: Effect, tx_hash: str, now: int) -> None:
        self.rent, self.archived = 0, False
        for amount, request_id in effect.items:
            self.balance -= amount
            self.deductions.append({"request_id": request_id, "amount": amount, "hash": tx_hash})
            if request_id is not None:
                self.remembered_until[request_id] = now + ID_LIFETIME_SECONDS

    def _processed(self, request_id: str, now: int) -> bool:
        return self.remembered_until.get(request_id, 0) > now

    def _deduct(self, caller: str, items: list[Item], now: int) -> Effect:
        amounts = [item.amount for item in items]
        ids = [item.request_id for item in items if item.request_id is not None]
        require(not self.paused, Refusal.PAUSED)
        require(len(items) > 0, Refusal.BATCH_EMPTY)
        require(len(items) <= MAX_BATCH, Refusal.BATCH_TOO_LARGE)
        require(min(amounts) > 0, Refusal.AMOUNT_NOT_POSITIVE)
        require(caller == self.authorized_caller, Refusal.UNAUTHORIZED)
        require(max(amounts) <= self.max_deduct, Refusal.EXCEEDS_MAX_DEDUCT)
        fresh = {request_id for request_id in ids if not self._processed(request_id, now)}
        require(len(fresh) == len(ids), Refusal.DUPLICATE_REQUEST_ID)
        require(sum(amounts) <= self.balance, Refusal.INSUFFICIENT_BALANCE)
        left = scval.to_int128(self.balance - sum(amounts))
        return Effect(left, caller, tuple(items), self.rent, self.archived)
