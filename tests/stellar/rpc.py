"""The Stellar RPC methods. Times and fees are JSON strings; ledger numbers are JSON numbers."""

import re
from collections import Counter
from contextlib import suppress
from typing import Any

import preflight
import records
from chain import FIRST_LEDGER, Chain, Code
from envelope import PASSPHRASE, Envelope
from faults import Faults
from scvals import HostError
from stellar_sdk import StrKey, xdr

Json = dict[str, Any]
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602


class RpcError(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class Rpc:
    def __init__(self, chain: Chain, faults: Faults) -> None:
        self.chain = chain
        self.faults = faults
        self.calls: Counter[str] = Counter()
        self.sent: list[str] = []
        self.rejected: list[str] = []

    def receive(self, method: str, params: object) -> str | None:
        """Records a call, even one that is never answered, and returns the fault it meets."""
        self.calls[method] += 1
        envelope = None
        if isinstance(params, dict):
            with suppress(ValueError):
                envelope = Envelope(params.get("transaction"))
        if envelope and method == "sendTransaction":
            self.sent.append(envelope.hash)
        return self.faults.take(method, envelope.function if envelope else None)

    def answer(self, method: str, params: object, fault: str | None) -> Json:
        if not isinstance(params, dict):
            raise RpcError(INVALID_PARAMS, "invalid parameters")
        match method:
            case "getNetwork":
                return {"passphrase": PASSPHRASE, "protocolVersion": records.PROTOCOL_VERSION}
            case "getLatestLedger":
                return self._latest_ledger()
            case "getLedgerEntries":
                return self._ledger_entries(params.get("keys"))
            case "simulateTransaction":
                reply = self._simulate(params.get("transaction"))
                return reply | {"latestLedger": self.chain.ledger}
            case "sendTransaction":
                return self._send(params.get("transaction"), fault) | self._tip()
            case "getTransaction":
                return self._transaction(params.get("hash"), fault) | self._tip()
        raise RpcError(METHOD_NOT_FOUND, "method not found")

    def _tip(self) -> Json:
        chain = self.chain
        return {"latestLedger": chain.ledger, "latestLedgerCloseTime": str(chain.close_time)}

    def _latest_ledger(self) -> Json:
        meta = records.ledger(self.chain.ledger, self.chain.close_time)
        return {
            "id": meta.v0.ledger_header.hash.hash.hex(),
            "protocolVersion": records.PROTOCOL_VERSION,
            "sequence": self.chain.ledger,
            "closeTime": str(self.chain.close_time),
            "headerXdr": meta.v0.ledger_header.header.to_xdr(),
            "metadataXdr": meta.to_xdr(),
        }

    def _ledger_entries(self, keys: object) -> Json:
        chain = self.chain
        try:
            decoded = [xdr.LedgerKey.from_xdr(key) for key in keys]
        except Exception as error:  # The SDK's unpacker has no error type of its own.
            raise RpcError(INVALID_PARAMS, "cannot unmarshal key") from error
        entries = []
        for key in filter(lambda key: key.account, decoded):
            ed25519 = key.account.account_id.account_id.ed25519.uint256
            name = StrKey.encode_ed25519_public_key(ed25519)
            if name in chain.sequences:
                account = records.account(name, chain.stroops, chain.sequences[name])
                entry = {"xdr": account.to_xdr(), "lastModifiedLedgerSeq": chain.account_modified}
                entries.append({"key": key.to_xdr()} | entry)
        return {"entries": entries, "latestLedger": chain.ledger}

    def _simulate(self, text: object) -> Json:
        try:
            envelope = Envelope(text)
        except ValueError:
            return {"error": "Could not unmarshal transaction"}
        if envelope.call is None:
            return {"error": "Transaction must contain exactly one contract invocation"}
        try:
            _, effect = self.chain.evaluate(envelope)
            # Entries that the client supplies are enforced, not recorded anew.
            if envelope.operation.auth and not preflight.is_authorised(envelope, effect):
                raise HostError("Auth", "InvalidAction", "Unauthorized function call for address")
        except HostError as error:
            return {"error": str(error)}
        data = preflight.transaction_data(envelope, effect)
        auth = envelope.operation.auth or preflight.auth_entries(envelope, effect)
        cost = {"transactionData": data.to_xdr(), "minResourceFee": str(data.resource_fee.int64)}
        result = {"auth": [entry.to_xdr() for entry in auth], "xdr": effect.value.to_xdr()}
        return cost | {"results": [result]}

    def _send(self, text: object, fault: str | None) -> Json:
        try:
            envelope = Envelope(text)
        except ValueError as error:
            raise RpcError(INVALID_PARAMS, "invalid_xdr") from error
        if fault == "try_again_later":
            return {"status": "TRY_AGAIN_LATER", "hash": envelope.hash}
        status = self.chain.submit(envelope, doomed=fault == "fail_on_apply")
        if status in ("PENDING", "DUPLICATE"):
            if fault == "drop":
                del self.chain.pending[envelope.source]
                status = "PENDING"
            elif fault == "error_after_apply":
                self.chain.close_ledger()
                status = Code.txBAD_SEQ
        if isinstance(status, str):
            return {"status": status, "hash": envelope.hash}
        self.rejected.append(status.name)
        result = records.result(status, envelope.fee)
        return {"status": "ERROR", "hash": envelope.hash, "errorResultXdr": result.to_xdr()}

    def _transaction(self, tx_hash: object, fault: str | None) -> Json:
        if not isinstance(tx_hash, str) or not re.fullmatch("[0-9a-fA-F]{64}", tx_hash):
            raise RpcError(INVALID_PARAMS, "hash must be 64 hexadecimal digits")
        # A real node writes these zeroes too: they are not omitted for NOT_FOUND.
        reply = {
            "status": "NOT_FOUND",
            "txHash": tx_hash,
            "oldestLedger": FIRST_LEDGER,
            "oldestLedgerCloseTime": str(self.chain.first_close_time),
            "applicationOrder": 0,
            "feeBump": False,
            "events": {},
            "ledger": 0,
            "createdAt": "0",
        }
        applied = self.chain.applied.get(tx_hash.lower())
        if applied is None or fault == "not_found":
            return reply
        return reply | {
            "status": "FAILED" if applied.value is None else "SUCCESS",
            "applicationOrder": 1,
            "envelopeXdr": applied.envelope.text,
            "resultXdr": applied.result.to_xdr(),
            "resultMetaXdr": records.meta(applied.value).to_xdr(),
            "ledger": applied.ledger,
            "createdAt": str(applied.close_time),
        }
