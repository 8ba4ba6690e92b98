-- Who owns each MCP task, and which of its API's addresses has it.
CREATE TABLE tasks (
    api        TEXT NOT NULL,
    account    INTEGER NOT NULL,
    id         TEXT NOT NULL,
    address    TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (api, account, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX tasks_by_expiry ON tasks (expires_at);

-- The part of a row of `usage` that went to one MCP tool, prompt or resource.
CREATE TABLE item_usage (
    account INTEGER NOT NULL,
    day     INTEGER NOT NULL,
    api     TEXT NOT NULL,
    name    TEXT NOT NULL,
    calls   INTEGER NOT NULL,
    amount  INTEGER NOT NULL,
    PRIMARY KEY (account, day, api, name)
) STRICT, WITHOUT ROWID;
