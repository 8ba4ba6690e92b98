"""What simulation tells a client to attach to a call, and application then insists on."""

from envelope import Envelope
from stellar_sdk import Address, scval, xdr
from vault import Effect

MIN_RESOURCE_FEE = 40_000
RESOURCE_FEE_PER_ITEM = 7_000


def auth_entries(envelope: Envelope, effect: Effect) -> list[xdr.SorobanAuthorizationEntry]:
    if effect.caller is None:
        return []
    kinds = xdr.SorobanCredentialsType
    if effect.caller == envelope.invoker:
        credentials = xdr.SorobanCredentials(kinds.SOROBAN_CREDENTIALS_SOURCE_ACCOUNT)
    else:
        unsigned = xdr.SorobanAddressCredentials(
            Address(effect.caller).to_xdr_sc_address(), xdr.Int64(1), xdr.Uint32(0), scval.to_void()
        )
        credentials = xdr.SorobanCredentials(kinds.SOROBAN_CREDENTIALS_ADDRESS, address=unsigned)
    function = xdr.SorobanAuthorizedFunction(
        xdr.SorobanAuthorizedFunctionType.SOROBAN_AUTHORIZED_FUNCTION_TYPE_CONTRACT_FN,
        contract_fn=envelope.call,
    )
    invocation = xdr.SorobanAuthorizedInvocation(function, [])
    return [xdr.SorobanAuthorizationEntry(credentials, invocation)]


def is_authorised(envelope: Envelope, effect: Effect) -> bool:
    """Only source-account credentials count: the double verifies no other kind."""
    return effect.caller in (None, envelope.invoker) and all(
        entry in envelope.operation.auth for entry in auth_entries(envelope, effect)
    )


def transaction_data(envelope: Envelope, effect: Effect) -> xdr.SorobanTransactionData:
    def key(name: xdr.SCVal, durability: xdr.ContractDataDurability) -> xdr.LedgerKey:
        data = xdr.LedgerKeyContractData(envelope.call.contract_address, name, durability)
        return xdr.LedgerKey(xdr.LedgerEntryType.CONTRACT_DATA, contract_data=data)

    instance = key(
        xdr.SCVal(xdr.SCValType.SCV_LEDGER_KEY_CONTRACT_INSTANCE),
        xdr.ContractDataDurability.PERSISTENT,
    )
    markers = [
        key(scval.to_symbol(item.request_id), xdr.ContractDataDurability.TEMPORARY)
        for item in effect.items
        if item.request_id is not None
    ]
    count = len(effect.items)
    reads, writes = ([], [instance, *markers]) if count else ([instance], [])
    resources = xdr.SorobanResources(
        xdr.LedgerFootprint(reads, writes),
        instructions=xdr.Uint32(500_000 + 200_000 * count),
        disk_read_bytes=xdr.Uint32(0),
        write_bytes=xdr.Uint32(200 * len(writes)),
    )
    fee = xdr.Int64(MIN_RESOURCE_FEE + RESOURCE_FEE_PER_ITEM * count + effect.rent)
    ext = xdr.SorobanTransactionDataExt(0)
    if effect.restores:
        # Since protocol 23 the call itself restores the entries that are listed here.
        ext = xdr.SorobanTransactionDataExt(1, xdr.SorobanResourcesExtV0([xdr.Uint32(0)]))
    return xdr.SorobanTransactionData(ext, resources, fee)


def shortfall(envelope: Envelope, effect: Effect) -> xdr.InvokeHostFunctionResultCode | None:
    """How the call fails if its declared footprint, resources or fee are too small."""
    codes = xdr.InvokeHostFunctionResultCode
    needed = transaction_data(envelope, effect)
    want, have = needed.resources, envelope.data.resources
    if envelope.data.ext != needed.ext:
        return codes.INVOKE_HOST_FUNCTION_ENTRY_ARCHIVED
    readable = have.footprint.read_only + have.footprint.read_write
    if any(key not in readable for key in want.footprint.read_only) or any(
        key not in have.footprint.read_write for key in want.footprint.read_write
    ):
        return codes.INVOKE_HOST_FUNCTION_TRAPPED
    if (
        have.instructions.uint32 < want.instructions.uint32
        or have.write_bytes.uint32 < want.write_bytes.uint32
    ):
        return codes.INVOKE_HOST_FUNCTION_RESOURCE_LIMIT_EXCEEDED
    if envelope.data.resource_fee.int64 < needed.resource_fee.int64:
        return codes.INVOKE_HOST_FUNCTION_INSUFFICIENT_REFUNDABLE_FEE
    return None
