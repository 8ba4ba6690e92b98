"""The API under /control, through which a test arranges and inspects the double."""

import os
from dataclasses import replace

from rpc import Json, Rpc
from stellar_sdk import Keypair, StrKey
from vault import I128_MAX, Vault


def handle(rpc: Rpc, verb: str, path: str, body: Json) -> Json | None:
    """Returns None for an unknown route. Raises TypeError or ValueError for a bad body."""
    match verb, path:
        case "GET", "/control/state":
            return state(rpc)
        case "POST", "/control/vault":
            return set_vault(rpc, **body)
        case "POST", "/control/accounts":
            return add_accounts(rpc, **body)
        case "POST", "/control/surge":
            rpc.chain.surge_fee = natural(body["fee"])
        case "POST", "/control/fault":
            rpc.faults.add(**body)
        case "POST", "/control/clear":
            rpc.faults.clear()
        case "POST", "/control/advance":
            advance(rpc, **body)
        case _:
            return None
    return {}


def natural(value: object) -> int:
    if type(value) is not int or not 0 <= value <= I128_MAX:
        raise ValueError(f"{value!r} is not a non-negative i128")
    return value


def set_vault(rpc: Rpc, contract: str | None = None, **settings: object) -> Json:
    contract = contract or StrKey.encode_contract(os.urandom(32))
    if not StrKey.is_valid_contract(contract):
        raise ValueError(f"{contract} is not a contract address")
    vault = rpc.chain.vaults.get(contract, Vault(rpc.chain.key.public_key))
    for name in settings.keys() & {"balance", "max_deduct", "rent"}:
        natural(settings[name])
    rpc.chain.vaults[contract] = replace(vault, **settings)
    return {"contract": contract}


def add_accounts(rpc: Rpc, count: int) -> Json:
    keys = [Keypair.random() for _ in range(natural(count))]
    rpc.chain.sequences |= {key.public_key: rpc.chain.ledger << 32 for key in keys}
    return {"secrets": [key.secret for key in keys]}


def advance(rpc: Rpc, seconds: int) -> None:
    rpc.chain.clock_offset += natural(seconds)
    rpc.chain.close_ledger()


def state(rpc: Rpc) -> Json:
    """A copy, because it is serialised after the lock is released."""
    return {
        "vaults": {
            contract: {"balance": vault.balance, "deductions": list(vault.deductions)}
            for contract, vault in rpc.chain.vaults.items()
        },
        "calls": dict(rpc.calls),
        "sent": list(rpc.sent),
        "pending": len(rpc.chain.pending),
        "busiest_ledger": rpc.chain.busiest_ledger,
        "rejected": list(rpc.rejected),
        "holding": rpc.faults.holding,
        "faults_left": rpc.faults.left(),
    }
