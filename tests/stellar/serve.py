"""Serves a Stellar RPC double on loopback, after printing where it is as one line of JSON.

Usage: serve.py [SECONDS_PER_LEDGER]
"""

import json
import sys
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import control
from chain import Chain
from envelope import PASSPHRASE
from faults import Faults
from rpc import Json, Rpc, RpcError

LEDGER_SECONDS = 0.05
HANG_SECONDS = 20
# Tests look for it to prove that no reply of the node reaches the gateway's callers.
MARKER = "RAW_RPC_PAYLOAD"


class Double(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, ledger_seconds: float = LEDGER_SECONDS) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.ledger_seconds = ledger_seconds
        self.lock = threading.Lock()
        self.rpc = Rpc(Chain(), Faults())
        self.url = f"http://127.0.0.1:{self.server_port}"

    def run(self) -> None:
        threading.Thread(target=self._close_ledgers, daemon=True).start()
        self.serve_forever()

    def _close_ledgers(self) -> None:
        while True:
            time.sleep(self.ledger_seconds)
            with self.lock:
                self.rpc.chain.close_ledger()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Double

    def handle(self) -> None:
        # Tests kill their clients in mid-request.
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass

    def do_GET(self) -> None:
        self._control(b"")

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path != "/":
            self._control(body)
        elif self.headers.get_content_type() != "application/json":
            self._reply(415, "content type must be application/json")
        else:
            self._rpc(body)

    def _control(self, body: bytes) -> None:
        try:
            arguments = json.loads(body or b"{}")
            with self.server.lock:
                reply = control.handle(self.server.rpc, self.command, self.path, arguments)
        except (TypeError, ValueError) as error:
            return self._reply(400, {"error": str(error)})
        if reply is None:
            return self._reply(404, {"error": "no such route"})
        return self._reply(200, reply)

    def _rpc(self, body: bytes) -> None:
        try:
            request = json.loads(body)
        except ValueError:
            return self._error(None, -32700, "parse error")
        match request:
            case {"jsonrpc": "2.0", "method": str(method), "id": str() | int() as call_id}:
                params = request.get("params")
                return self._call(call_id, method, {} if params is None else params)
        return self._error(None, -32600, "invalid request")

    def _call(self, call_id: str | int, method: str, params: object) -> None:
        rpc = self.server.rpc
        outcome: Json | RpcError = RpcError(-32603, f"internal error: {MARKER}")
        with self.server.lock:
            fault = rpc.receive(method, params)
            if fault not in ("hang_before", "http_500", "garbage", "rpc_error"):
                try:
                    outcome = rpc.answer(method, params, fault)
                except RpcError as error:
                    outcome = error
            # Taken under the lock, so that a clear cannot slip in before the wait.
            release = rpc.faults.release
            hangs = fault in ("hang_before", "hang_after")
            rpc.faults.holding += hangs
        if hangs:
            release.wait(HANG_SECONDS)
            with self.server.lock:
                rpc.faults.holding -= 1
            self.close_connection = True
        elif fault == "http_500":
            self._reply(500, f"Internal Server Error: {MARKER}")
        elif fault == "garbage":
            self._reply(200, f"<html>{MARKER}</html>")
        elif isinstance(outcome, RpcError):
            self._error(call_id, outcome.code, str(outcome))
        else:
            self._reply(200, {"jsonrpc": "2.0", "id": call_id, "result": outcome})

    def _error(self, call_id: str | int | None, code: int, message: str) -> None:
        error = {"code": code, "message": message}
        self._reply(200, {"jsonrpc": "2.0", "id": call_id, "error": error})

    def _reply(self, status: int, body: Json | str) -> None:
        is_text = isinstance(body, str)
        payload = (body if is_text else json.dumps(body)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "text/plain" if is_text else "application/json")
        self.send_header("Content-Length", str(len(payload)))
        self.end_headers()
        self.wfile.write(payload)


def main() -> None:
    double = Double(*map(float, sys.argv[1:]))
    key = double.rpc.chain.key
    greeting = {
        "url": double.url,
        "passphrase": PASSPHRASE,
        "source_secret": key.secret,
        "source_account": key.public_key,
    }
    print(json.dumps(greeting), flush=True)
    double.run()


if __name__ == "__main__":
    main()
