"""The XDR that a node writes: accounts, ledger headers and transaction outcomes."""

import hashlib

from stellar_sdk import Keypair, xdr

PROTOCOL_VERSION = 25
BASE_FEE = 100
NO_HASH = xdr.Hash(bytes(32))


def account(account_id: str, balance: int, sequence: int) -> xdr.LedgerEntryData:
    entry = xdr.AccountEntry(
        account_id=Keypair.from_public_key(account_id).xdr_account_id(),
        balance=xdr.Int64(balance),
        seq_num=xdr.SequenceNumber(xdr.Int64(sequence)),
        num_sub_entries=xdr.Uint32(0),
        inflation_dest=None,
        flags=xdr.Uint32(0),
        home_domain=xdr.String32(b""),
        thresholds=xdr.Thresholds(bytes([1, 0, 0, 0])),
        signers=[],
        ext=xdr.AccountEntryExt(0),
    )
    return xdr.LedgerEntryData(xdr.LedgerEntryType.ACCOUNT, account=entry)


def ledger(sequence: int, close_time: int) -> xdr.LedgerCloseMeta:
    """A ledger with a true sequence and close time. It lists no transactions."""
    basic = xdr.StellarValueExt(xdr.StellarValueType.STELLAR_VALUE_BASIC)
    header = xdr.LedgerHeader(
        ledger_version=xdr.Uint32(PROTOCOL_VERSION),
        previous_ledger_hash=NO_HASH,
        scp_value=xdr.StellarValue(NO_HASH, xdr.TimePoint(xdr.Uint64(close_time)), [], basic),
        tx_set_result_hash=NO_HASH,
        bucket_list_hash=NO_HASH,
        ledger_seq=xdr.Uint32(sequence),
        total_coins=xdr.Int64(10**18),
        fee_pool=xdr.Int64(0),
        inflation_seq=xdr.Uint32(0),
        id_pool=xdr.Uint64(0),
        base_fee=xdr.Uint32(BASE_FEE),
        base_reserve=xdr.Uint32(5_000_000),
        max_tx_set_size=xdr.Uint32(100),
        skip_list=[NO_HASH] * 4,
        ext=xdr.LedgerHeaderExt(0),
    )
    digest = xdr.Hash(hashlib.sha256(header.to_xdr_bytes()).digest())
    entry = xdr.LedgerHeaderHistoryEntry(digest, header, xdr.LedgerHeaderHistoryEntryExt(0))
    body = xdr.LedgerCloseMetaV0(entry, xdr.TransactionSet(NO_HASH, []), [], [], [])
    return xdr.LedgerCloseMeta(0, v0=body)


def result(
    code: xdr.TransactionResultCode, fee: int, operations: list[xdr.OperationResult] | None = None
) -> xdr.TransactionResult:
    body = xdr.TransactionResultResult(code, results=operations)
    return xdr.TransactionResult(xdr.Int64(fee), body, xdr.TransactionResultExt(0))


def applied_result(
    outcome: xdr.SCVal | xdr.InvokeHostFunctionResultCode, fee: int
) -> xdr.TransactionResult:
    if isinstance(outcome, xdr.SCVal):
        code = xdr.TransactionResultCode.txSUCCESS
        preimage = xdr.InvokeHostFunctionSuccessPreImage(outcome, []).to_xdr_bytes()
        invoked = xdr.InvokeHostFunctionResult(
            xdr.InvokeHostFunctionResultCode.INVOKE_HOST_FUNCTION_SUCCESS,
            xdr.Hash(hashlib.sha256(preimage).digest()),
        )
    else:
        code = xdr.TransactionResultCode.txFAILED
        invoked = xdr.InvokeHostFunctionResult(outcome)
    inner = xdr.OperationResultTr(
        xdr.OperationType.INVOKE_HOST_FUNCTION, invoke_host_function_result=invoked
    )
    return result(code, fee, [xdr.OperationResult(xdr.OperationResultCode.opINNER, inner)])


def meta(value: xdr.SCVal | None) -> xdr.TransactionMeta:
    plain, unchanged = xdr.ExtensionPoint(0), xdr.LedgerEntryChanges([])
    operations = [] if value is None else [xdr.OperationMetaV2(plain, unchanged, [])]
    soroban = xdr.SorobanTransactionMetaV2(xdr.SorobanTransactionMetaExt(0), value)
    body = xdr.TransactionMetaV4(plain, unchanged, operations, unchanged, soroban, [], [])
    return xdr.TransactionMeta(4, v4=body)
