-- Charges that have been folded and not yet posted; see staging.rs. `records` is in the journal's
-- format. The holder's rows in `allowances` still include these charges, and no total does yet.
CREATE TABLE staged (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    shard   INTEGER NOT NULL,
    holder  INTEGER NOT NULL,
    records BLOB NOT NULL
) STRICT;
CREATE INDEX staged_by_shard ON staged (shard /*, id */);
