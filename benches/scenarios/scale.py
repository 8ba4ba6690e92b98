"""Paid calls on a store full of keys and entries, beside one that is all but empty."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from ..harness import report
from ..harness.gateway import Gateway, api_section
from ..harness.lab import Lab
from ..harness.origins import start_fixed_origin
from ..harness.peers import Proxy
from .contest import SLUG, Contender, abandoned_max, compete
from .options import Options

# Copies the newest key, which is the account `crowd`'s, and charges that account.
FILL = """
PRAGMA cache_size = -500000;
BEGIN;
CREATE TEMP TABLE model AS SELECT * FROM keys ORDER BY id DESC LIMIT 1;
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {keys})
INSERT INTO keys (id, account, record, created_at, revision)
    SELECT id + i, account, record, created_at, revision + i FROM n, model;
INSERT INTO digests (key, hash, prefix)
    SELECT k.id, randomblob(length(d.hash)), d.prefix
    FROM model m JOIN digests d ON d.key = m.id JOIN keys k ON k.id > m.id;
UPDATE counters SET value = max(value, (SELECT max(revision) FROM keys)) WHERE name = 'revision';
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {entries})
INSERT INTO entries (at, account, amount, key, api, request_id)
    SELECT created_at, account, -1, id, '{api}', printf('%032x', i) FROM n, model;
UPDATE budgets SET spent = spent + {entries}
    WHERE name = (SELECT balance FROM accounts WHERE name = 'crowd');
COMMIT;
"""


def run(lab: Lab, options: Options) -> None:
    apis = api_section(SLUG, start_fixed_origin(lab))
    empty, full = Gateway(lab, options.binary, apis), Gateway(lab, options.binary, apis)
    gateways = [empty, full]
    customers = [gateway.enrol("bench", [SLUG]) for gateway in gateways]
    full.enrol("crowd", [SLUG])
    for gateway in gateways:
        gateway.stop()
    report.progress("filling the store")
    _fill(full.data, options)

    names = ["One key", f"{options.keys:,} keys, {options.entries:,} entries"]
    contenders, waits = [], []
    for name, gateway, customer in zip(names, gateways, customers, strict=True):
        began = time.monotonic()
        gateway.start()
        contender = Contender(Proxy(name, "paid call", gateway.address, gateway.pid), customer.key)
        contender.check()
        waits.append(time.monotonic() - began)
        contenders.append(contender)
    compete(lab, contenders, options)

    rows = [
        [
            each.proxy.name,
            f"{each.calls_per_second:,.0f}",
            f"{each.calls_per_second / contenders[0].calls_per_second:.2f}x",
            f"{wait:.1f} s",
            report.mebibytes(max(turn.resident_bytes for turn in each.rounds)),
        ]
        for each, wait in zip(contenders, waits, strict=True)
    ]
    target = ["Target", "", "0.85x", "5 s", "500 MiB"]
    report.table("Scale", ["Store", "Requests/s", "Ratio", "Ready in", "Memory"], [*rows, target])
    for gateway, customer, contender in zip(gateways, customers, contenders, strict=True):
        gateway.stop_and_audit(customer, contender.responses, abandoned_max(options))
    report.paragraph("The charges matched the responses, and `ledger verify` passed.")


def _fill(data: Path, options: Options) -> None:
    with closing(sqlite3.connect(data / "tollgate.db")) as store:
        store.executescript(FILL.format(keys=options.keys, entries=options.entries, api=SLUG))
