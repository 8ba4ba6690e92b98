"""Reads contract arguments as strictly as the Soroban host and a compiled contract do."""

import re

from stellar_sdk import scval, xdr

Kind = xdr.SCValType


class HostError(Exception):
    """A failed invocation. Its text is the `error` of a simulation."""

    def __init__(self, area: str, code: str, detail: str) -> None:
        error = f"Error({area}, {code})"
        super().__init__(
            f"HostError: {error}\n\nEvent log (newest first):\n"
            f'   0: [Diagnostic Event] topics:[error, {error}], data:"{detail}"\n'
        )


def validate(value: xdr.SCVal) -> None:
    """Refuses what is valid XDR but cannot become a host value."""
    if value.type == Kind.SCV_SYMBOL:
        if not re.fullmatch(rb"[A-Za-z0-9_]{0,32}", value.sym.sc_symbol):
            raise HostError("Value", "InvalidInput", "invalid symbol")
    elif value.type == Kind.SCV_VEC:
        if value.vec is None:
            raise HostError("Value", "InvalidInput", "vector body is missing")
        for item in value.vec.sc_vec:
            validate(item)
    elif value.type == Kind.SCV_MAP:
        if value.map is None:
            raise HostError("Value", "InvalidInput", "map body is missing")
        for entry in value.map.sc_map:
            validate(entry.key)
            validate(entry.val)
        keys = [symbol(entry.key) for entry in value.map.sc_map]
        if keys != sorted(set(keys)):
            raise HostError("Object", "InvalidInput", "ScMap was not sorted by key")


def expect(value: xdr.SCVal, kind: Kind) -> xdr.SCVal:
    # A contract traps on an argument of the wrong type, so there is no contract error number.
    if value.type != kind:
        raise HostError("WasmVm", "InvalidAction", "VM call trapped: UnreachableCodeReached")
    return value


def symbol(value: xdr.SCVal) -> str:
    return scval.from_symbol(expect(value, Kind.SCV_SYMBOL))


def optional_symbol(value: xdr.SCVal) -> str | None:
    return None if value.type == Kind.SCV_VOID else symbol(value)


def i128(value: xdr.SCVal) -> int:
    return scval.from_int128(expect(value, Kind.SCV_I128))


def address(value: xdr.SCVal) -> str:
    return scval.from_address(expect(value, Kind.SCV_ADDRESS)).address


def vector(value: xdr.SCVal) -> list[xdr.SCVal]:
    return expect(value, Kind.SCV_VEC).vec.sc_vec


def struct(value: xdr.SCVal, *fields: str) -> list[xdr.SCVal]:
    found = {symbol(entry.key): entry.val for entry in expect(value, Kind.SCV_MAP).map.sc_map}
    if len(found) != len(fields):
        raise HostError("Object", "UnexpectedSize", "map and struct differ in size")
    if set(found) != set(fields):
        raise HostError("Object", "MissingValue", "map lacks a field of the struct")
    return [found[field] for field in fields]
