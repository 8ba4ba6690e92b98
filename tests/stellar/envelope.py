"""A decoded transaction envelope, and the questions that a node asks of it."""

import base64
import hashlib

from stellar_sdk import Keypair, MuxedAccount, xdr
from stellar_sdk.exceptions import BadSignatureError

PASSPHRASE = "Tollgate loopback double ; no real network"
NETWORK_ID = hashlib.sha256(PASSPHRASE.encode()).digest()


class Envelope:
    """Raises ValueError for anything but a version 1 envelope in base64."""

    def __init__(self, text: object) -> None:
        try:
            decoded = xdr.TransactionEnvelope.from_xdr_bytes(base64.b64decode(text, validate=True))
        except Exception as error:  # The SDK's unpacker has no error type of its own.
            raise ValueError("not a transaction envelope") from error
        if decoded.v1 is None:
            raise ValueError("not a version 1 envelope")
        self.text = text
        self.tx = decoded.v1.tx
        self.signatures = decoded.v1.signatures
        self.source = MuxedAccount.from_xdr_object(self.tx.source_account).account_id
        self.sequence = self.tx.seq_num.sequence_number.int64
        self.fee = self.tx.fee.uint32
        self.data = self.tx.ext.soroban_data
        tag = xdr.EnvelopeType.ENVELOPE_TYPE_TX.to_xdr_bytes()
        self.hash = hashlib.sha256(NETWORK_ID + tag + self.tx.to_xdr_bytes()).hexdigest()

    @property
    def operation(self) -> xdr.InvokeHostFunctionOp | None:
        operations = self.tx.operations
        return operations[0].body.invoke_host_function_op if len(operations) == 1 else None

    @property
    def call(self) -> xdr.InvokeContractArgs | None:
        return self.operation.host_function.invoke_contract if self.operation else None

    @property
    def function(self) -> str | None:
        return self.call.function_name.sc_symbol.decode(errors="replace") if self.call else None

    @property
    def time_bounds(self) -> tuple[int, int]:
        """Zero stands for no bound."""
        cond = self.tx.cond
        bounds = cond.v2.time_bounds if cond.v2 else cond.time_bounds
        if bounds is None:
            return 0, 0
        return bounds.min_time.time_point.uint64, bounds.max_time.time_point.uint64

    @property
    def invoker(self) -> str:
        """The operation's source, which is the transaction's unless it names its own."""
        own = self.tx.operations[0].source_account
        return MuxedAccount.from_xdr_object(own).account_id if own else self.source

    def is_signed_by(self, account: str) -> bool:
        key = Keypair.from_public_key(account)
        for signature in self.signatures:
            if signature.hint.signature_hint == key.signature_hint():
                try:
                    key.verify(bytes.fromhex(self.hash), signature.signature.signature)
                except (BadSignatureError, ValueError):
                    continue
                return True
        return False
