-- The last UTC day on which each key made a billable call.
CREATE TABLE key_use (
    key INTEGER NOT NULL PRIMARY KEY,
    day INTEGER NOT NULL
) STRICT;
-- From the newest entries only, since running processes wait for this migration.
INSERT INTO key_use SELECT key, max(at - at % 86400000) FROM entries
    WHERE id > (SELECT max(id) FROM entries) - 200000 AND key IS NOT NULL GROUP BY key;

-- Top-ups. `reference` is the provider's id for the money, by which reversals name it. `forgiven` is the
-- part of `reversed` that was owed and then waived. `due_at` is when to ask the provider next.
CREATE TABLE payments (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    name        TEXT NOT NULL UNIQUE,
    account     INTEGER NOT NULL REFERENCES accounts,
    provider    TEXT NOT NULL,
    external_id TEXT,
    reference   TEXT,
    amount      INTEGER NOT NULL,
    currency    TEXT NOT NULL,
    live        INTEGER NOT NULL,
    state       TEXT NOT NULL,
    reversed    INTEGER NOT NULL DEFAULT 0,
    forgiven    INTEGER NOT NULL DEFAULT 0,
    url         TEXT,
    created_at  INTEGER NOT NULL,
    due_at      INTEGER,
    -- Only while it has no checkout.
    expires_at  INTEGER,
    UNIQUE (provider, external_id)
) STRICT;
CREATE INDEX payments_by_account ON payments (account /*, id */);
CREATE INDEX payments_by_reference ON payments (provider, reference) WHERE reference IS NOT NULL;
CREATE INDEX payments_by_due ON payments (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX payments_by_expiry ON payments (expires_at) WHERE expires_at IS NOT NULL;

-- Refunds and disputes. One can be reported before its payment, and expires if no payment claims it.
CREATE TABLE reversals (
    provider    TEXT NOT NULL,
    reference   TEXT NOT NULL,
    external_id TEXT NOT NULL,
    kind        TEXT NOT NULL,
    amount      INTEGER NOT NULL,
    currency    TEXT NOT NULL,
    live        INTEGER NOT NULL,
    released    INTEGER NOT NULL,
    expires_at  INTEGER,
    PRIMARY KEY (provider, reference, external_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX reversals_by_expiry ON reversals (expires_at) WHERE expires_at IS NOT NULL;

-- The portal's sessions, and the one-time links that open them, by the hash of their secrets.
CREATE TABLE sign_ins (
    hash       BLOB NOT NULL PRIMARY KEY,
    account    INTEGER NOT NULL,
    is_link    INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX sign_ins_by_account ON sign_ins (account);
CREATE INDEX sign_ins_by_expiry ON sign_ins (expires_at);

-- People, as an identity provider names them. A row outlives its link to an account, so that no one
-- has two trials.
CREATE TABLE identities (
    issuer  TEXT NOT NULL,
    subject TEXT NOT NULL,
    account INTEGER REFERENCES accounts,
    PRIMARY KEY (issuer, subject)
) STRICT, WITHOUT ROWID;
CREATE INDEX identities_by_account ON identities (account);

-- The last day's sign-ups, for their rate limits.
CREATE TABLE sign_ups (
    account    INTEGER NOT NULL PRIMARY KEY,
    address    TEXT NOT NULL,
    at         INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX sign_ups_by_expiry ON sign_ups (expires_at);
