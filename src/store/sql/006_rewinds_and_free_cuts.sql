-- Counts a holder's writes, so that it can tell when the store has lost some.
ALTER TABLE holders ADD COLUMN writes INTEGER NOT NULL DEFAULT 0;

-- A random stamp for each of the latest revisions, in a ring; see rewinds.rs.
-- The counters `account_floor` and `key_floor` are ids that were given out and then lost.
CREATE TABLE revisions (
    slot     INTEGER NOT NULL PRIMARY KEY,
    revision INTEGER NOT NULL,
    stamp    INTEGER NOT NULL
) STRICT;

-- The billable responses of one day that were cut short and not charged.
CREATE TABLE free_cuts (
    account    INTEGER NOT NULL,
    day        INTEGER NOT NULL,
    count      INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (account, day)
) STRICT, WITHOUT ROWID;
CREATE INDEX free_cuts_by_expiry ON free_cuts (expires_at);
