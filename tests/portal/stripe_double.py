"""Serves a double of Stripe Checkout on loopback, after printing where it is as one line of JSON.

Usage: stripe_double.py SECRET_KEY WEBHOOK_SECRET

Tests steer it by posting JSON to /control/NAME, where NAME is a method of Stripe below. It sends a
webhook by itself only when its payment page is used.
"""

import json
import secrets
import sys
import threading
import time
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import stripe
from stripe_types import check_object, session_params

SECRET_KEY, WEBHOOK_SECRET = sys.argv[1:]
SESSIONS = "/v1/checkout/sessions"
PAID = {"status": "complete", "payment_status": "paid"}
PAGE = '<title>Stripe double</title><link rel="icon" href="data:,"><form method="post"><button>Pay'


def error(status, kind, **more):
    # Stripe's messages can quote the key, and must not reach a log.
    return status, {"error": {"type": kind, "message": f"About {SECRET_KEY}", **more}}


class Stripe:
    def __init__(self, url):
        self.url = url
        self.sessions = {}
        self.by_idempotency_key = {}
        self.violations = []
        self.fault = None
        self.endpoint = None

    def create(self, form, key):
        if key not in self.by_idempotency_key:
            self.by_idempotency_key[key] = form, self._create(form)
        first_form, answer = self.by_idempotency_key[key]
        if not key or form != first_form:
            raise ValueError("the idempotency key is missing, or was used for something else")
        return answer

    def _create(self, form):
        params = session_params(form)
        [item] = params["line_items"]
        amount = item["price_data"]["unit_amount"] * item["quantity"]
        for feature in ["adaptive_pricing", "managed_payments"]:
            if params[feature] != {"enabled": False}:
                raise ValueError(f"{feature} could change what is paid")
        if self.fault == "error":
            return error(500, "api_error")
        if amount < 50:
            return error(400, "invalid_request_error", code="amount_too_small")
        name = f"cs_test_{secrets.token_hex(12)}"
        echoed = ["mode", "client_reference_id", "success_url", "cancel_url"]
        self.sessions[name] = {
            **{field: params[field] for field in echoed},
            "id": name,
            "object": "checkout.session",
            "url": f"{self.url}/pay/{name}",
            "amount_total": amount,
            "currency": item["price_data"]["currency"],
            "livemode": False,
            "status": "open",
            "payment_status": "unpaid",
            "payment_intent": None,
        }
        return 200, self.update(name, {})

    def update(self, name, fields):
        session = self.sessions[name]
        session.update(fields)
        if session["status"] == "complete":
            session["payment_intent"] = name.replace("cs_test", "pi")
        check_object(session)
        return dict(session)

    def event(self, name, about, fields=None, at=None, secret=WEBHOOK_SECRET):
        at = at or int(time.time())
        event = {
            "id": f"evt_{secrets.token_hex(8)}",
            "object": "event",
            "api_version": stripe.api_version,
            "created": at,
            "livemode": False,
            "type": name,
            "data": {"object": about},
            **(fields or {}),
        }
        check_object(about)
        check_object(event)
        payload = json.dumps(event, indent=2)
        signature = stripe.WebhookSignature.generate_signature_header(payload, secret, at)
        return {"payload": payload, "signature": signature}

    def settings(self, **changes):
        vars(self).update(changes)
        return {"sessions": len(self.sessions), "violations": self.violations}

    def pay(self, name):
        session = self.update(name, PAID)
        event = self.event("checkout.session.completed", session)
        headers = {"Stripe-Signature": event["signature"]}
        request = urllib.request.Request(self.endpoint, event["payload"].encode(), headers)
        urllib.request.urlopen(request, timeout=20).close()
        return session["success_url"]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        # Tests kill their clients in mid-request.
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format, *args):
        pass

    def do_GET(self):
        if self.path.startswith("/pay/"):
            self._send(200, PAGE, {"Content-Type": "text/html"})
        else:
            self._api(self._retrieve)

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        folder, _, name = self.path.rpartition("/")
        if folder == "/control":
            with LOCK:
                self._send(200, json.dumps(getattr(STRIPE, name)(**json.loads(body))))
        elif folder == "/pay":
            self._send(303, "", {"Location": STRIPE.pay(name)})
        else:
            self._api(lambda: STRIPE.create(body, self.headers["Idempotency-Key"]))

    def _retrieve(self):
        session = STRIPE.sessions.get(self.path.removeprefix(f"{SESSIONS}/"))
        if STRIPE.fault == "error":
            return error(500, "api_error")
        return (200, session) if session else error(404, "invalid_request_error")

    def _api(self, serve):
        with LOCK:
            try:
                if self.headers["Stripe-Version"] != stripe.api_version:
                    raise ValueError("the version is not the package's")
                if not self.path.startswith(SESSIONS):
                    raise ValueError(f"no route {self.path}")
                is_known = self.headers["Authorization"] == f"Bearer {SECRET_KEY}"
                status, answer = serve() if is_known else error(401, "invalid_request_error")
            except (KeyError, ValueError) as violation:
                STRIPE.violations.append(repr(violation))
                status, answer = error(400, "invalid_request_error")
            if STRIPE.fault == "no answer":
                self.close_connection = True
            else:
                self._send(status, json.dumps(answer))

    def _send(self, status, text, headers=None):
        self.send_response(status)
        length = {"Content-Length": str(len(text.encode()))}
        for name, value in {
            "Content-Type": "application/json",
            **(headers or {}),
            **length,
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())


class Server(ThreadingHTTPServer):
    request_queue_size = 256


SERVER = Server(("127.0.0.1", 0), Handler)
STRIPE = Stripe(f"http://127.0.0.1:{SERVER.server_port}")
LOCK = threading.Lock()
print(json.dumps({"url": STRIPE.url}), flush=True)
SERVER.serve_forever()
