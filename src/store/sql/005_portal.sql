-- The last UTC day on which each key made a billable call.
CREATE TABLE key_use (
    key INTEGER NOT NULL PRIMARY KEY,
    day INTEGER NOT NULL
) STRICT;
-- From the newest entries only, since running processes wait for this migration.
INSERT INTO key_use SELECT key, max(at - at % 86400000) FROM entries
    WHERE id > (SELECT max(id) FROM entries) - 200000 AND key IS NOT NULL GROUP BY key;
