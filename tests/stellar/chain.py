"""The ledger: funded accounts, their transaction queue, and the vaults. Not thread-safe."""

import time
from dataclasses import dataclass

import preflight
import records
from envelope import Envelope
from scvals import HostError
from stellar_sdk import Address, Keypair, xdr
from vault import Effect, Vault

Code = xdr.TransactionResultCode
TRAPPED = xdr.InvokeHostFunctionResultCode.INVOKE_HOST_FUNCTION_TRAPPED
FIRST_LEDGER = 1000


@dataclass(frozen=True)
class Pending:
    envelope: Envelope
    doomed: bool


@dataclass(frozen=True)
class Applied:
    envelope: Envelope
    result: xdr.TransactionResult
    value: xdr.SCVal | None
    ledger: int
    close_time: int


class Chain:
    def __init__(self) -> None:
        self.key = Keypair.random()
        self.stroops = 10**13
        # As on a real network, the sequence starts beyond 32 bits.
        self.sequences = {self.key.public_key: FIRST_LEDGER << 32}
        # While it is above the bid, a transaction waits in the queue.
        self.surge_fee = 0
        self.busiest_ledger = 0
        self.ledger = self.account_modified = FIRST_LEDGER
        self.close_time = self.first_close_time = int(time.time())
        self.clock_offset = 0
        self.vaults: dict[str, Vault] = {}
        self.pending: dict[str, Pending] = {}
        self.applied: dict[str, Applied] = {}

    def evaluate(self, envelope: Envelope) -> tuple[Vault, Effect]:
        contract = Address.from_xdr_sc_address(envelope.call.contract_address).address
        vault = self.vaults.get(contract)
        if vault is None:
            raise HostError("Storage", "MissingValue", "no such contract instance")
        return vault, vault.evaluate(envelope.function, envelope.call.args, self.close_time)

    def submit(self, envelope: Envelope, doomed: bool) -> str | Code:
        """Returns the status, or the reason for an ERROR."""
        if queued := self.pending.get(envelope.source):
            if queued.envelope.text == envelope.text:
                return "DUPLICATE"
            if envelope.sequence >= queued.envelope.sequence:
                return "TRY_AGAIN_LATER"
        if (code := self._rejection(envelope)) is not None:
            return code
        self.pending[envelope.source] = Pending(envelope, doomed)
        return "PENDING"

    def close_ledger(self) -> None:
        self.ledger += 1
        self.close_time = max(self.close_time, int(time.time()) + self.clock_offset)
        queue, self.pending = self.pending, {}
        applied_before = len(self.applied)
        for source, pending in queue.items():
            envelope = pending.envelope
            # One that expired in the queue leaves no trace.
            if self._rejection(envelope) is not None:
                continue
            if envelope.fee - envelope.data.resource_fee.int64 < self.surge_fee:
                self.pending[source] = pending
            else:
                self._apply(pending)
        self.busiest_ledger = max(self.busiest_ledger, len(self.applied) - applied_before)

    def _rejection(self, envelope: Envelope) -> Code | None:
        if not envelope.tx.operations:
            return Code.txMISSING_OPERATION
        if envelope.call is None or envelope.data is None:
            return Code.txMALFORMED
        resource_fee = envelope.data.resource_fee.int64
        if not preflight.MIN_RESOURCE_FEE <= resource_fee <= envelope.fee:
            return Code.txSOROBAN_INVALID
        earliest, latest = envelope.time_bounds
        if earliest > self.close_time:
            return Code.txTOO_EARLY
        if 0 < latest < self.close_time:
            return Code.txTOO_LATE
        if envelope.fee < resource_fee + records.BASE_FEE:
            return Code.txINSUFFICIENT_FEE
        if envelope.source not in self.sequences:
            return Code.txNO_ACCOUNT
        if envelope.sequence != self.sequences[envelope.source] + 1:
            return Code.txBAD_SEQ
        signers = {envelope.source, envelope.invoker}
        if not all(map(envelope.is_signed_by, signers)):
            return Code.txBAD_AUTH
        if len(envelope.signatures) > len(signers):
            return Code.txBAD_AUTH_EXTRA
        return None

    def _apply(self, pending: Pending) -> None:
        envelope = pending.envelope
        fee = envelope.data.resource_fee.int64 + records.BASE_FEE
        self.stroops -= fee
        self.sequences[envelope.source] = envelope.sequence
        self.account_modified = self.ledger
        outcome = TRAPPED if pending.doomed else self._invoke(envelope)
        value = outcome if isinstance(outcome, xdr.SCVal) else None
        self.applied[envelope.hash] = Applied(
            envelope, records.applied_result(outcome, fee), value, self.ledger, self.close_time
        )

    def _invoke(self, envelope: Envelope) -> xdr.SCVal | xdr.InvokeHostFunctionResultCode:
        try:
            vault, effect = self.evaluate(envelope)
        except HostError:
            return TRAPPED
        if not preflight.is_authorised(envelope, effect):
            return TRAPPED
        if (code := preflight.shortfall(envelope, effect)) is not None:
            return code
        vault.commit(effect, envelope.hash, self.close_time)
        return effect.value
