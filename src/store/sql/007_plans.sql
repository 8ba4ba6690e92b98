-- Charges under a credit limit are many, so those of one account and UTC day share a debt, which has
-- that `day`. It is named after the first of them, and the entries of the others name it as `debt`.
ALTER TABLE debts ADD COLUMN day INTEGER;
-- The part of such a debt that came from entries which retention has deleted.
ALTER TABLE debts ADD COLUMN retired INTEGER NOT NULL DEFAULT 0;

-- A charge is of one unit unless it says otherwise. Those up to this entry are from before units.
INSERT INTO counters (name, value) SELECT 'units_floor', coalesce(max(id), 0) FROM entries;
