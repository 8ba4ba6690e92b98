//! Entries, usage and the audit.

use foldhash::HashMap;
use serde::Deserialize;
use serde_json::Map;

use super::registry::owned_by;
use super::{Db, Json, Row, SqlStore, plan_audit};
use crate::base::clock::Timestamp;
use crate::base::ids::{AccountId, KeyId};
use crate::domain::{BudgetId, Money, SignedMoney};
use crate::store::{
    Audit, Entry, EntryKind, FoundEntries, ItemUsage, OwnedEntry, Page, Reports, Result,
    StoreError, UsageFilter, UsageRow,
};

const ENTRIES: &str =
    "SELECT id, at, amount, key, api, endpoint, request_id, metered, kind, account,
    (SELECT value FROM counters WHERE name = 'units_floor') AS units_floor FROM entries";
const FOUND_MAX: u32 = 100;

const AUDIT: &str = "
    SELECT a.name, coalesce(b.credited - b.spent, 0), coalesce(e.count, 0),
        coalesce(e.sum, 0) - (SELECT coalesce(sum(retired), 0) FROM usage WHERE account = a.id),
        (SELECT coalesce(sum(amount), 0) FROM allowances WHERE budget = a.balance), b.ceiling,
        a.id, (SELECT coalesce(sum(owed), 0) FROM debts WHERE budget = a.balance AND owed > 0)
    FROM accounts a LEFT JOIN budgets b ON b.name = a.balance
    LEFT JOIN (SELECT account, count(*) AS count, sum(amount) AS sum FROM entries GROUP BY account) e
        ON e.account = a.id";

impl Reports for SqlStore {
    fn entries(&self, account: AccountId, page: Page) -> Result<Vec<Entry>> {
        self.post_accounts([account]);
        let sql = format!("{ENTRIES} WHERE account = ? AND id < ? ORDER BY id DESC LIMIT ?");
        self.read(|db| {
            db.all(&sql, (account.0, page.after.unwrap_or(i64::MAX), page.limit), entry_row)
        })
    }

    fn find_entries(&self, request_id: &str, newest: i64) -> Result<FoundEntries> {
        let _ = self.post_all();
        self.snapshot(|db| {
            let after = db.number("SELECT max(id) FROM entries", ())? - newest;
            let sql = format!(
                "SELECT e.*, a.name FROM ({ENTRIES} WHERE id > ? AND request_id = ? ORDER BY id DESC LIMIT {FOUND_MAX}) e
                 JOIN accounts a ON a.id = e.account ORDER BY e.id DESC"
            );
            let entries = db.all(&sql, (after, request_id), |row| Ok(OwnedEntry { entry: entry_row(row)?, account: row.get(11)? }))?;
            // Credits outlive the charges around them.
            let sql = "SELECT at FROM entries WHERE id > ? ORDER BY id LIMIT 1";
            let entries_since = db.first(sql, [after.max(db.counter("retired")?)], |row| row.get(0).map(Timestamp))?;
            Ok(FoundEntries { entries, entries_since })
        })
    }

    fn usage(&self, filter: &UsageFilter) -> Result<Vec<UsageRow>> {
        match filter.account {
            Some(account) => self.post_accounts([account]),
            None => drop(self.post_all()),
        }
        let owned = owned_by("u.account", filter.account);
        let sql = format!(
            "SELECT u.id, u.day, a.name, u.api, u.calls, u.amount, u.input, u.output, i.name, i.calls, i.amount
             FROM (SELECT * FROM usage u WHERE {owned} AND api = coalesce(?2, api)
                 AND day BETWEEN ?3 AND ?4 AND id > ?5 AND account IN (SELECT id FROM accounts) ORDER BY id LIMIT ?6) u
             JOIN accounts a ON a.id = u.account
             LEFT JOIN item_usage i ON i.account = u.account AND i.day = u.day AND i.api = u.api
             ORDER BY u.id, i.name"
        );
        let UsageFilter { account, api, from, to, page } = filter;
        let params =
            (account.map(|id| id.0), api, from.0, to.0, page.after.unwrap_or(0), page.limit);
        let mut rows = Vec::new();
        self.read(|db| db.each(&sql, params, |row| add_usage_row(&mut rows, row)))?;
        Ok(rows)
    }

    fn spent(&self, budgets: &[BudgetId]) -> Result<Vec<i64>> {
        self.post_budgets(budgets);
        let sql = "SELECT spent FROM budgets WHERE name = ?";
        self.read(|db| budgets.iter().map(|budget| db.number(sql, [budget.to_string()])).collect())
    }

    fn owed(&self) -> Result<Money> {
        let sql = "SELECT sum(owed) FROM debts WHERE owed > 0 GROUP BY budget";
        let sums = self.read(|db| db.all(sql, (), |row| row.get(0).map(Money::from_units)))?;
        Ok(sums.into_iter().fold(Money::ZERO, Money::saturating_add))
    }

    fn audit(&self) -> Result<Audit> {
        self.post_all()?;
        self.snapshot(|db| {
            let (mut audit, owed_by_entries) = (Audit::default(), owed_by_entries(db)?);
            db.each(AUDIT, (), |row| {
                let (name, balance, entries, sum, held, ceiling, id, owed) =
                    Row::tuple::<(String, i64, i64, i64, i64, Option<i64>, i64, i64)>(row)?;
                let [balance, sum, held, owed] = [balance, sum, held, owed].map(Money::from_units);
                let owed_sum = owed_by_entries.get(&id).copied().unwrap_or_default();
                audit.accounts += 1;
                audit.entries += entries.unsigned_abs();
                let fault = if balance != sum {
                    format!("the balance is {balance} but its entries sum to {sum}")
                } else if balance < held && ceiling.is_none() {
                    // Only a vault, which has a ceiling, can be emptied behind our back.
                    format!("the balance is {balance} with {held} in allowances")
                } else if owed != owed_sum {
                    format!("it owes {owed} but its entries say {owed_sum}")
                } else {
                    return Ok(());
                };
                audit.faults.push(format!("{name}: {fault}"));
                Ok(())
            })?;
            audit.faults.extend(plan_audit::faults(db)?);
            Ok(audit)
        })
    }
}

/// The sum of the `owed` fields of each account's entries, the retired ones included.
fn owed_by_entries(db: &Db) -> Result<HashMap<i64, Money>> {
    #[derive(Deserialize)]
    struct Details {
        owed: SignedMoney,
    }
    let mut sums = HashMap::<i64, Money>::default();
    // A quote inside a JSON string is escaped, so the pattern matches only the field's name.
    let sql = r#"SELECT account, metered FROM entries WHERE metered LIKE '%,"owed":%' OR metered LIKE '{"owed":%' ORDER BY id"#;
    db.each(sql, (), |row| {
        let sum = sums.entry(row.get(0)?).or_default();
        *sum = sum.saturating_add(row.get::<Json<Details>>(1)?.0.owed.0);
        Ok(())
    })?;
    db.each("SELECT account, retired FROM debts WHERE retired > 0", (), |row| {
        let sum = sums.entry(row.get(0)?).or_default();
        *sum = sum.saturating_add(Money::from_units(row.get(1)?));
        Ok(())
    })?;
    Ok(sums)
}

pub fn find_entry(db: &Db, id: i64) -> Result<Option<Entry>> {
    db.first(&format!("{ENTRIES} WHERE id = ?"), [id], entry_row)
}

pub fn entry(db: &Db, id: i64) -> Result<Entry> {
    find_entry(db, id)?.ok_or_else(|| StoreError::Inconsistent(format!("entry {id} is missing")))
}

fn entry_row(row: &Row<'_>) -> Result<Entry> {
    let stored: Option<String> = row.get(8)?;
    let kind = EntryKind::NAMES.into_iter().find(|(_, name)| *name == stored.as_deref());
    let kind = kind.map_or(EntryKind::Charge, |(kind, _)| kind);
    let mut details: Map<_, _> =
        row.get::<Option<Json<_>>>(7)?.map(|json| json.0).unwrap_or_default();
    // A call is one unit unless more is stored.
    let has_units = row.get::<i64>(0)? > row.get(10)?;
    if has_units && kind == EntryKind::Charge && !details.contains_key("model") {
        details.entry("units").or_insert(1.into());
    }
    Ok(Entry {
        id: row.get(0)?,
        at: Timestamp(row.get(1)?),
        kind,
        amount: Money::from_units(row.get(2)?),
        key: row.get::<Option<i64>>(3)?.map(KeyId),
        api: row.get(4)?,
        endpoint: row.get(5)?,
        request_id: row.get(6)?,
        details,
    })
}

/// A total comes once for each of its items, or once with none.
fn add_usage_row(rows: &mut Vec<UsageRow>, row: &Row<'_>) -> Result<()> {
    if rows.last().map(|last| last.id) != Some(row.get(0)?) {
        rows.push(usage_row(row)?);
    }
    if let (Some(total), Some(name)) = (rows.last_mut(), row.get(8)?) {
        total.items.push(ItemUsage {
            name,
            calls: row.get(9)?,
            amount: Money::from_units(row.get(10)?),
        });
    }
    Ok(())
}

fn usage_row(row: &Row<'_>) -> Result<UsageRow> {
    Ok(UsageRow {
        id: row.get(0)?,
        day: Timestamp(row.get(1)?).date(),
        account: row.get(2)?,
        api: row.get(3)?,
        calls: row.get(4)?,
        amount: Money::from_units(row.get(5)?),
        input_tokens: row.get(6)?,
        output_tokens: row.get(7)?,
        items: Vec::new(),
    })
}
