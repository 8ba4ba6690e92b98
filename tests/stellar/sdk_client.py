"""An in-process double and stellar-sdk's own client for it, as check_double.py uses them."""

import threading
from typing import Any

import requests
from envelope import PASSPHRASE
from serve import Double
from stellar_sdk import SorobanServer, TransactionBuilder, TransactionEnvelope, scval, xdr
from stellar_sdk.client.requests_client import RequestsClient
from stellar_sdk.soroban_rpc import GetTransactionResponse


def item(amount: int, request_id: str | None) -> dict[str, xdr.SCVal]:
    name = scval.to_void() if request_id is None else scval.to_symbol(request_id)
    return {"amount": scval.to_int128(amount), "request_id": name}


class Client:
    def __init__(self) -> None:
        self.double = Double()
        threading.Thread(target=self.double.run, daemon=True).start()
        self.key = self.double.rpc.chain.key
        self.caller = scval.to_address(self.key.public_key)
        self.http = requests.Session()
        # A proxy named in the environment would take the calls off loopback.
        self.http.trust_env = False
        self.sdk = SorobanServer(self.double.url, RequestsClient(session=self.http, post_timeout=3))
        self.contract = ""

    def control(self, route: str, **body: object) -> dict[str, Any]:
        reply = self.http.post(f"{self.double.url}/control/{route}", json=body, timeout=3)
        reply.raise_for_status()
        return reply.json()

    def state(self) -> dict[str, Any]:
        return self.http.get(f"{self.double.url}/control/state", timeout=3).json()

    def balance(self) -> int:
        return self.state()["vaults"][self.contract]["balance"]

    def build(self, function: str, *args: xdr.SCVal) -> TransactionEnvelope:
        builder = TransactionBuilder(self.sdk.load_account(self.key.public_key), PASSPHRASE, 100)
        builder.append_invoke_contract_function_op(self.contract, function, list(args))
        now = self.sdk.get_latest_ledger().close_time
        return builder.add_time_bounds(0, now + 30).build()

    def deduct(self, amount: int = 1, request_id: str | None = None) -> TransactionEnvelope:
        return self.build("deduct", self.caller, *item(amount, request_id).values())

    def batch(self, *items: tuple[int, str | None]) -> TransactionEnvelope:
        structs = [scval.to_struct(item(*pair)) for pair in items]
        return self.build("batch_deduct", self.caller, scval.to_vec(structs))

    def prepared(self, amount: int = 1, request_id: str | None = None) -> TransactionEnvelope:
        return self.sdk.prepare_transaction(self.deduct(amount, request_id))

    def read(self, function: str, *args: xdr.SCVal) -> object:
        reply = self.sdk.simulate_transaction(self.build(function, *args))
        return scval.to_native(reply.results[0].xdr)

    def send(self, envelope: TransactionEnvelope) -> str:
        """Signs if need be. Returns the status, or the result code of an ERROR."""
        if not envelope.signatures:
            envelope.sign(self.key)
        reply = self.sdk.send_transaction(envelope)
        assert reply.hash == envelope.hash_hex()
        if reply.status.value == "ERROR":
            return xdr.TransactionResult.from_xdr(reply.error_result_xdr).result.code.name
        return reply.status.value

    def poll(self, envelope: TransactionEnvelope, attempts: int = 200) -> GetTransactionResponse:
        return self.sdk.poll_transaction(envelope.hash_hex(), attempts, lambda _: 0.01)

    def settle(self, envelope: TransactionEnvelope) -> str:
        assert self.send(envelope) == "PENDING"
        reply = self.poll(envelope)
        code = xdr.TransactionResult.from_xdr(reply.result_xdr).result.code
        assert code.name == f"tx{reply.status.value}"
        xdr.TransactionMeta.from_xdr(reply.result_meta_xdr)
        return reply.status.value
