-- A process of format 1 may still be running, so this only adds tables. For the same reason an entry's
-- new fields (`owed`, `reason`, `refund_of`) are in the JSON of its `metered` column.

-- The part of a charge that the balance could not cover. The oldest is paid first.
CREATE TABLE debts (
    entry     INTEGER NOT NULL PRIMARY KEY,
    account   INTEGER NOT NULL,
    -- The name of the account's balance in `budgets`.
    budget    TEXT NOT NULL,
    -- What is left to pay, and what has been paid. The rest was forgiven or refunded.
    owed      INTEGER NOT NULL,
    collected INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX debts_open ON debts (budget, entry) WHERE owed > 0;

-- The charges that the operator has refunded.
CREATE TABLE refunds (
    charge INTEGER NOT NULL PRIMARY KEY,
    refund INTEGER NOT NULL
) STRICT;
