"""Proves that stellar-sdk accepts the double's replies, and that every rejection fires."""

import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

from envelope import PASSPHRASE
from sdk_client import Client, item
from serve import MARKER
from stellar_sdk import Keypair, MuxedAccount, StrKey, TransactionEnvelope, scval, xdr
from stellar_sdk import exceptions as errors

GET_NETWORK = {"jsonrpc": "2.0", "id": 1, "method": "getNetwork"}

client = Client()
sdk = client.sdk


class Case(unittest.TestCase):
    def setUp(self) -> None:
        client.control("clear")
        client.contract = client.control("vault", balance=100)["contract"]


class Replies(Case):
    def test_network_ledger_and_accounts(self) -> None:
        assert sdk.get_network().passphrase == PASSPHRASE
        latest = sdk.get_latest_ledger()
        assert xdr.LedgerHeader.from_xdr(latest.header_xdr).ledger_seq.uint32 == latest.sequence
        xdr.LedgerCloseMeta.from_xdr(latest.metadata_xdr)
        with self.assertRaises(errors.AccountNotFoundException):
            sdk.load_account(Keypair.random().public_key)

    def test_only_application_changes_state(self) -> None:
        envelope = client.prepared(30, "a")
        assert client.read("balance") == 100
        assert client.read("is_request_processed", scval.to_symbol("a")) is False
        assert client.settle(envelope) == "SUCCESS"
        meta = xdr.TransactionMeta.from_xdr(client.poll(envelope).result_meta_xdr)
        assert scval.from_int128(meta.v4.soroban_meta.return_value) == client.read("balance") == 70
        assert client.read("is_request_processed", scval.to_symbol("a")) is True
        deduction = {"request_id": "a", "amount": 30, "hash": envelope.hash_hex()}
        assert client.state()["vaults"][client.contract]["deductions"] == [deduction]
        assert client.send(envelope) == "txBAD_SEQ"

    def test_batch(self) -> None:
        batch = client.batch((1, "a"), (2, None), (3, None))
        assert client.settle(sdk.prepare_transaction(batch)) == "SUCCESS"
        assert client.balance() == 94


class Contract(Case):
    def refused(self, envelope: TransactionEnvelope, error: str) -> None:
        with self.assertRaises(errors.PrepareTransactionException) as caught:
            sdk.prepare_transaction(envelope)
        text = caught.exception.simulate_transaction_response.error
        assert text.startswith(f"HostError: Error({error})"), text

    def test_errors_in_order(self) -> None:
        stranger = scval.to_address(Keypair.random().public_key)
        client.settle(client.prepared(90, "a"))
        client.control("vault", contract=client.contract, max_deduct=50)
        self.refused(client.deduct(11, "b"), "Contract, #5")
        self.refused(client.deduct(11, "a"), "Contract, #29")
        self.refused(client.deduct(51, "a"), "Contract, #7")
        self.refused(client.build("deduct", stranger, *item(51, "a").values()), "Contract, #3")
        self.refused(client.build("deduct", stranger, *item(0, "a").values()), "Contract, #6")
        self.refused(client.batch(), "Contract, #21")
        self.refused(client.batch(*[(1, None)] * 51), "Contract, #22")
        self.refused(client.batch((1, "c"), (1, "c")), "Contract, #29")
        self.refused(client.batch((6, "c"), (6, "d")), "Contract, #5")
        client.control("vault", contract=client.contract, paused=True)
        self.refused(client.deduct(0), "Contract, #4")

    def test_arguments_are_strict(self) -> None:
        narrow = client.build("deduct", client.caller, scval.to_int64(1), scval.to_void())
        self.refused(narrow, "WasmVm, InvalidAction")
        hyphen = xdr.SCVal(xdr.SCValType.SCV_SYMBOL, sym=xdr.SCSymbol(b"a-b"))
        self.refused(client.build("is_request_processed", hyphen), "Value, InvalidInput")
        unsorted = scval.to_struct(item(1, "a"))
        unsorted.map.sc_map.reverse()
        batch = client.build("batch_deduct", client.caller, scval.to_vec([unsorted]))
        self.refused(batch, "Object, InvalidInput")
        self.refused(client.build("balance", client.caller), "WasmVm, UnexpectedSize")
        self.refused(client.build("withdraw"), "WasmVm, MissingValue")
        client.contract = StrKey.encode_contract(bytes(32))
        self.refused(client.build("balance"), "Storage, MissingValue")


class Rejections(Case):
    def test_signature(self) -> None:
        envelope = client.prepared()
        envelope.sign(client.key)
        envelope.transaction.fee += 1
        assert client.send(envelope) == client.state()["rejected"][-1] == "txBAD_AUTH"

    def test_source_and_sequence(self) -> None:
        envelope = client.prepared()
        envelope.transaction.sequence += 1
        assert client.send(envelope) == "txBAD_SEQ"
        envelope.transaction.source = MuxedAccount(Keypair.random().public_key)
        assert client.send(envelope) == "txNO_ACCOUNT"

    def test_time_bounds(self) -> None:
        envelope = client.prepared()
        client.control("advance", seconds=31)
        assert client.send(envelope) == "txTOO_LATE"

    def test_data_and_fee(self) -> None:
        assert client.send(client.deduct()) == "txMALFORMED"
        for lacking, code in ((1, "txINSUFFICIENT_FEE"), (101, "txSOROBAN_INVALID")):
            envelope = client.prepared()
            envelope.transaction.fee -= lacking
            assert client.send(envelope) == code

    def test_queue(self) -> None:
        first, second = client.prepared(1), client.prepared(2)
        with patch.object(client.double.rpc.chain, "close_ledger"):
            statuses = [client.send(envelope) for envelope in (first, first, second)]
            assert statuses == ["PENDING", "DUPLICATE", "TRY_AGAIN_LATER"]
            assert client.state()["pending"] == 1
        assert client.poll(first).status.value == "SUCCESS"

    def test_failure_consumes_the_sequence(self) -> None:
        envelope = client.prepared()
        envelope.transaction.operations[0].auth = []
        assert client.settle(envelope) == "FAILED"
        assert sdk.load_account(client.key.public_key).sequence == envelope.transaction.sequence
        assert client.balance() == 100

    def test_data_of_another_call(self) -> None:
        envelope = client.prepared(1, "a")
        envelope.transaction.soroban_data = client.prepared(1, "b").transaction.soroban_data
        assert client.settle(envelope) == "FAILED"

    def test_vault_emptied_after_simulation(self) -> None:
        envelope = client.prepared()
        client.control("vault", contract=client.contract, balance=0)
        assert client.settle(envelope) == "FAILED"


class Faults(Case):
    def test_broken_replies(self) -> None:
        for fault in ("http_500", "garbage", "rpc_error"):
            client.control("fault", method="getNetwork", fault=fault, times=2)
            assert MARKER in client.http.post(client.double.url, json=GET_NETWORK, timeout=3).text
            with self.assertRaises((errors.SdkError, ValueError)):
                sdk.get_network()
            assert client.state()["faults_left"] == 0

    def test_sending(self) -> None:
        for fault in ("try_again_later", "drop", "error_after_apply", "fail_on_apply"):
            client.control("fault", method="sendTransaction", fault=fault)
        envelope = client.prepared()
        assert client.send(envelope) == "TRY_AGAIN_LATER"
        assert client.send(envelope) == "PENDING"
        assert client.poll(envelope, attempts=10).status.value == "NOT_FOUND"
        assert client.send(envelope) == "txBAD_SEQ"
        client.control("fault", method="getTransaction", fault="not_found")
        assert client.poll(envelope, attempts=1).status.value == "NOT_FOUND"
        assert client.poll(envelope, attempts=1).status.value == "SUCCESS"
        assert client.settle(client.prepared()) == "FAILED"
        assert client.balance() == 99

    def test_archived_state_is_restored_by_the_call_itself(self) -> None:
        stale = client.prepared()
        client.control("vault", contract=client.contract, archived=True)
        assert client.settle(stale) == "FAILED"
        assert sdk.simulate_transaction(client.deduct()).restore_preamble is None
        assert client.settle(client.prepared()) == "SUCCESS"

    def test_hangs(self) -> None:
        for fault, status in (("hang_before", "NOT_FOUND"), ("hang_after", "SUCCESS")):
            envelope = client.prepared()
            client.control("fault", method="sendTransaction", fault=fault, times=0)
            with ThreadPoolExecutor() as pool:
                sending = pool.submit(client.send, envelope)
                while client.state()["holding"] == 0 and not sending.done():
                    time.sleep(0.005)
                client.control("advance", seconds=0)
                assert client.poll(envelope, attempts=1).status.value == status
                assert client.state()["sent"][-1] == envelope.hash_hex()
                client.control("clear")
                assert isinstance(sending.exception(1), errors.ConnectionError)
            assert client.state()["holding"] == 0


if __name__ == "__main__":
    unittest.main()
