"""Runs schemathesis on the admin API. Usage: openapi.py DOCUMENT_URL TOKEN REQUEST_ID CHARGE_ID"""

import os
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import schemathesis
import schemathesis.cli

url, os.environ["TOKEN"], os.environ["REQUEST_ID"], charge_id = sys.argv[1:]
config = Path(__file__).resolve().with_name("schemathesis.toml")

# Bodies that the gateway accepts, which chance seldom finds. They are sent first.
TERMS = {"plan": "starter", "limits": {"rps": 5, "daily_cost": "2.50", "monthly_requests": 100}}
EXAMPLES = {
    ("post", "/admin/accounts"): {"id": "globex", "low_balance": "1.00", **TERMS},
    ("patch", "/admin/accounts/{id}"): TERMS,
    ("post", "/admin/accounts/{id}/ban"): {"user": "ann"},
    ("post", "/admin/accounts/{id}/unban"): {"user": "bob"},
    ("post", "/admin/accounts/{id}/credits"): {"amount": "5.00"},
    ("post", "/admin/accounts/{id}/adjustments"): {"amount": "-0.01", "reason": "a typo"},
    ("post", "/admin/accounts/{id}/forgive"): {"reason": "goodwill"},
    ("post", "/admin/accounts/{id}/add-identity"): {"subject": "ada"},
    ("post", "/admin/entries/{id}/refund"): {"reason": "a bad answer"},
    ("post", "/admin/keys"): {"account": "acme", "apis": ["shop"], "signing": False, **TERMS},
    ("patch", "/admin/keys/{id}"): {
        "expires_at": "2100-01-01T00:00:00Z",
        "name": "nightly",
        "cap": {"amount": "10.00", "period": "month"},
        "allowed_ips": ["127.0.0.0/8"],
        **TERMS,
    },
    ("post", "/admin/keys/{id}/rotate"): {"overlap": "24h"},
    ("post", "/admin/keys/import"): "account,key,apis,balance\ninitech,sk-legacy-0000001,shop,2\n",
}
IDS = {"/admin/accounts/{id}/forgive": "debtor", "/admin/entries/{id}/refund": charge_id}
tried, succeeded = set(), set()


@schemathesis.hook
def before_load_schema(context, document):
    for (method, path), body in EXAMPLES.items():
        operation = document["paths"][path][method]
        for content in operation["requestBody"]["content"].values():
            content["example"] = body
        for parameter in operation["parameters"]:
            if parameter["in"] == "path":
                parameter["example"] = IDS.get(path, "key_1" if "keys" in path else "acme")


@schemathesis.hook
def after_call(context, case, response):
    tried.add(case.operation.label)
    if response.status_code < 300:
        succeeded.add(case.operation.label)


with TemporaryDirectory() as scratch, chdir(scratch):
    try:
        schemathesis.cli.schemathesis(["--config-file", str(config), "run", url])
    except SystemExit as end:
        if end.code:
            raise
assert tried and tried == succeeded, f"only refusals were checked for {sorted(tried - succeeded)}"
