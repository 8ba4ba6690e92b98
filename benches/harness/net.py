"""Loopback addresses and single HTTP calls."""

import socket
import ssl
from collections.abc import Mapping
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

from .checks import PATIENCE_SECONDS


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host, int(port)


def is_listening(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(host_and_port(address)) == 0


def connect(address: str, certificate: Path | None = None) -> "closing[HTTPConnection]":
    if certificate is None:
        return closing(HTTPConnection(address, timeout=PATIENCE_SECONDS))
    context = ssl.create_default_context(cafile=certificate)
    return closing(HTTPSConnection(address, timeout=PATIENCE_SECONDS, context=context))


def call(
    address: str,
    method: str,
    path: str,
    headers: Mapping[str, str],
    body: str | None = None,
    certificate: Path | None = None,
) -> tuple[int, bytes]:
    with connect(address, certificate) as connection:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        return response.status, response.read()
