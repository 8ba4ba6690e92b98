-- Amounts are integers of 10^-7. Times are milliseconds since the Unix epoch.

-- PostgreSQL gets the same text with its own words for the types.

-- `counters` is made before any migration, and `format` counts those.
-- `revision` orders changes to accounts and keys, so that each process can follow them.
-- `retired` is the last entry that retention has looked at.
-- `watched` is the last entry after which balances were compared with their thresholds.
-- `syncs` is changed only to force a commit to disk.
-- `retired_at` and `watched_at` are when those two chores last caught up.
INSERT INTO counters VALUES ('revision', 0);

CREATE TABLE accounts (
    id         INTEGER PRIMARY KEY,
    name       TEXT NOT NULL UNIQUE,
    -- The name of the account's balance in `budgets`.
    balance    TEXT NOT NULL,
    -- Plan, limits, suspension and the like, as JSON.
    record     TEXT NOT NULL,
    -- A notice has been raised, and the balance has not recovered since.
    is_low     INTEGER NOT NULL DEFAULT 0,
    created_at INTEGER NOT NULL,
    revision   INTEGER NOT NULL
) STRICT;
CREATE INDEX accounts_by_revision ON accounts (revision);

CREATE TABLE keys (
    id         INTEGER PRIMARY KEY,
    account    INTEGER NOT NULL REFERENCES accounts,
    record     TEXT NOT NULL,
    -- A copy from `record`, to keep it unique.
    app_id     TEXT,
    created_at INTEGER NOT NULL,
    revision   INTEGER NOT NULL
) STRICT;
CREATE INDEX keys_by_account ON keys (account /*, id */);
CREATE INDEX keys_by_revision ON keys (revision);
CREATE UNIQUE INDEX keys_by_app_id ON keys (app_id) WHERE app_id IS NOT NULL;

-- A key has one digest for each text that it has had. All but the newest have `retires_at`.
CREATE TABLE digests (
    key        INTEGER NOT NULL REFERENCES keys,
    hash       BLOB NOT NULL UNIQUE,
    prefix     INTEGER,
    retires_at INTEGER,
    PRIMARY KEY (key, hash)
) STRICT, WITHOUT ROWID;

CREATE TABLE nonces (
    key        INTEGER NOT NULL,
    nonce      BLOB NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (key, nonce)
) STRICT, WITHOUT ROWID;
CREATE INDEX nonces_by_expiry ON nonces (expires_at);

-- Webhooks that have not been delivered yet.
CREATE TABLE notices (
    id       TEXT PRIMARY KEY,
    body     TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    due_at   INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX notices_by_due ON notices (due_at);

-- Balances and quotas. A quota's limit comes from its plan, so only a balance has `credited`.
CREATE TABLE budgets (
    name     TEXT PRIMARY KEY,
    credited INTEGER NOT NULL DEFAULT 0,
    spent    INTEGER NOT NULL DEFAULT 0,
    -- For an account with a vault: how far `spent` may go before more has been settled.
    ceiling  INTEGER,
    ends_at  INTEGER
) STRICT, WITHOUT ROWID;
CREATE INDEX budgets_by_end ON budgets (ends_at) WHERE ends_at IS NOT NULL;

CREATE TABLE holders (
    id       INTEGER PRIMARY KEY,
    term     INTEGER NOT NULL,
    seen_at  INTEGER NOT NULL,
    -- The number of its last exchange and the answer, as JSON, in case that was lost.
    exchange INTEGER NOT NULL DEFAULT 0,
    grants   TEXT NOT NULL DEFAULT '[]'
) STRICT;

-- What a holder has checked out and not yet accounted for with a folded charge.
CREATE TABLE allowances (
    budget TEXT NOT NULL,
    holder INTEGER NOT NULL,
    amount INTEGER NOT NULL,
    wanted INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (budget, holder)
) STRICT, WITHOUT ROWID;
CREATE INDEX allowances_wanted ON allowances (holder) WHERE wanted = 1;

CREATE TABLE journals (
    name   TEXT PRIMARY KEY,
    folded INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- A credit is positive and a charge negative.
CREATE TABLE entries (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    at         INTEGER NOT NULL,
    account    INTEGER NOT NULL,
    amount     INTEGER NOT NULL,
    -- NULL for a charge, which nearly every entry is.
    kind       TEXT,
    key        INTEGER,
    api        TEXT,
    endpoint   TEXT,
    request_id TEXT NOT NULL,
    -- JSON: the model, its tokens, and what could not be collected.
    metered    TEXT
) STRICT;
CREATE INDEX entries_by_account ON entries (account /*, id */);

-- `retired` is the part of `amount` whose entries retention has deleted.
CREATE TABLE usage (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    account INTEGER NOT NULL,
    day     INTEGER NOT NULL,
    api     TEXT NOT NULL,
    calls   INTEGER NOT NULL,
    amount  INTEGER NOT NULL,
    input   INTEGER NOT NULL,
    output  INTEGER NOT NULL,
    retired INTEGER NOT NULL DEFAULT 0,
    UNIQUE (account, day, api)
) STRICT;

CREATE TABLE idempotency (
    account     INTEGER NOT NULL,
    key         TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    outcome     INTEGER NOT NULL,
    expires_at  INTEGER NOT NULL,
    PRIMARY KEY (account, key)
) STRICT, WITHOUT ROWID;
CREATE INDEX idempotency_by_expiry ON idempotency (expires_at);

CREATE TABLE deductions (
    account          INTEGER NOT NULL,
    request_id       TEXT NOT NULL,
    amount           INTEGER NOT NULL,
    entry            INTEGER NOT NULL,
    at               INTEGER NOT NULL,
    idempotency_key  TEXT,
    state            INTEGER NOT NULL,
    transaction_hash TEXT,
    PRIMARY KEY (account, request_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX deductions_by_time ON deductions (at);

CREATE TABLE vaults (
    account         INTEGER NOT NULL PRIMARY KEY REFERENCES accounts,
    contract        TEXT NOT NULL UNIQUE,
    -- The part of the account's spending that has been deducted on the chain, or refunded.
    settled         INTEGER NOT NULL DEFAULT 0,
    observed        INTEGER NOT NULL DEFAULT 0,
    observed_at     INTEGER,
    due_at          INTEGER NOT NULL DEFAULT 0,
    gathered_at     INTEGER NOT NULL DEFAULT 0,
    unsettled_since INTEGER
) STRICT;
CREATE INDEX vaults_by_due ON vaults (due_at);

-- The outbox. An item is one deduction if it has a `request_id`, and otherwise a sum of calls.
CREATE TABLE settlements (
    id         TEXT PRIMARY KEY,
    account    INTEGER NOT NULL,
    amount     INTEGER NOT NULL,
    request_id TEXT,
    at         INTEGER NOT NULL,
    attempts   INTEGER NOT NULL DEFAULT 0,
    submission TEXT
) STRICT, WITHOUT ROWID;
CREATE INDEX settlements_by_account ON settlements (account);

-- The one transaction in flight, if any.
CREATE TABLE submissions (
    hash       TEXT PRIMARY KEY,
    envelope   TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE leases (
    name    TEXT PRIMARY KEY,
    holder  INTEGER NOT NULL,
    ends_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The bridge's stored responses. `input` is the request's items and `response` the answer, as JSON.
CREATE TABLE turns (
    id         TEXT PRIMARY KEY,
    account    INTEGER NOT NULL,
    previous   TEXT,
    expires_at INTEGER NOT NULL,
    input      TEXT NOT NULL,
    response   TEXT NOT NULL
) STRICT;
CREATE INDEX turns_by_expiry ON turns (expires_at);

-- What all processes counted in the `step` milliseconds from `at`.
CREATE TABLE activity (
    step       INTEGER NOT NULL,
    at         INTEGER NOT NULL,
    name       TEXT NOT NULL,
    count      INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (step, at, name)
) STRICT, WITHOUT ROWID;
CREATE INDEX activity_by_expiry ON activity (expires_at);
