//! Importing existing keys, with opening balances, from CSV: all of them or none.

mod cells;
mod dates;
mod sheet;

use std::collections::HashMap;

use axum::extract::Request;
use axum::{Extension, Json};
use dates::Order;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sheet::{Row, Sheet};

use super::accounts::AccountName;
use super::terms;
use super::{Answer, State};
use crate::api::rest::extract::{Query, read_body};
use crate::auth::Directory;
use crate::base::request_id::RequestId;
use crate::base::text::NotText;
use crate::catalog::Catalog;
use crate::domain::{KeyRecord, KeyTerms, Limits, Money};
use crate::errors::{Detail, Failure, Reason};
use crate::gateway::Gateway;
use crate::store::{Imported, ImportedKey, MONEY_IN_VAULT, StoreError};

const FILE_BYTES_MAX: usize = 32 * 1024 * 1024;
/// An import is one transaction, and refills wait behind it.
const ROWS_MAX: usize = 100_000;
const FAULTS_REPORTED_MAX: usize = 20;
const KEY_EXISTS: &str = "this key exists already";

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Options {
    /// For rows that name none.
    apis: Option<String>,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Outcome {
    Done(Imported),
    DryRun { keys: usize, credited: Money, rows: Vec<RowAsRead> },
}

#[derive(Serialize, JsonSchema)]
pub struct RowAsRead {
    account: String,
    balance: Money,
    terms: KeyTerms,
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Account,
    Key,
    Sha256,
    Balance,
    Expiry,
    Text(&'static str),
    List(&'static str),
    Limit(&'static str),
    Ignored,
}

impl Column {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "account" | "account_id" => Self::Account,
            "key" | "api_key" => Self::Key,
            "sha256" | "sha_256" | "key_sha256" | "key_hash" | "hash" => Self::Sha256,
            "balance" | "opening_balance" => Self::Balance,
            "expires_at" | "expires" => Self::Expiry,
            "plan" => Self::Text("plan"),
            "user" => Self::Text("user"),
            "app_id" => Self::Text("app_id"),
            "apis" | "api" => Self::List("apis"),
            "allowed_ips" => Self::List("allowed_ips"),
            "note" | "notes" | "comment" | "comments" | "remarks" => Self::Ignored,
            _ => Self::Limit(Limits::NAMES.iter().find(|limit| **limit == name)?),
        })
    }
}

pub async fn import(
    admin: State,
    Query(options): Query<Options>,
    Extension(id): Extension<RequestId>,
    request: Request,
) -> Answer<Json<Outcome>> {
    let file = read_body(request, FILE_BYTES_MAX).await?;
    let work = move |gateway: &Gateway| {
        let (lines, keys): (Vec<_>, Vec<_>) =
            read(&file, &gateway.catalog.load(), options.apis.as_deref())?.into_iter().unzip();
        let conflicts = keys.iter().zip(&lines).filter_map(|(key, &line)| {
            conflict(&gateway.auth.directory, key).map(|message| fault(line, message))
        });
        let conflicts: Vec<_> = conflicts.take(FAULTS_REPORTED_MAX).collect();
        if !conflicts.is_empty() {
            return Err(refusal(conflicts).into());
        }
        if options.dry_run {
            let credited =
                keys.iter().map(|key| key.opening_balance).fold(Money::ZERO, Money::saturating_add);
            let describe = |key: ImportedKey| RowAsRead {
                account: key.account,
                balance: key.opening_balance,
                terms: key.record.terms,
            };
            return Ok(Outcome::DryRun {
                keys: keys.len(),
                credited,
                rows: keys.into_iter().map(describe).collect(),
            });
        }
        match gateway.store.import(&keys, id.as_str(), gateway.clock.now()) {
            Err(StoreError::KeyExists(position)) => {
                Err(refusal(vec![fault(lines[position], KEY_EXISTS)]).into())
            }
            imported => Ok(Outcome::Done(imported?)),
        }
    };
    admin.gateway.change(work).await.map(Json)
}

/// What the store would refuse. Asking the directory instead lets a dry run lock nothing.
fn conflict(directory: &Directory, key: &ImportedKey) -> Option<&'static str> {
    let has_vault =
        || directory.account(&key.account).is_some_and(|it| it.record.load().vault.is_some());
    if directory.knows(&key.digest) {
        Some(KEY_EXISTS)
    } else if key.record.terms.app_id.as_ref().is_some_and(|id| directory.application(id).is_some())
    {
        Some("another key has this app_id")
    } else if key.opening_balance > Money::ZERO && has_vault() {
        Some(MONEY_IN_VAULT)
    } else {
        None
    }
}

/// Each key with its line, or the first faults in the file.
fn read(file: &[u8], catalog: &Catalog, apis: Option<&str>) -> Answer<Vec<(usize, ImportedKey)>> {
    let only = |line, message: &str| refusal(vec![fault(line, message)]);
    let is_header = |names: &[String]| {
        let has = |column| names.iter().any(|name| Column::named(name) == Some(column));
        has(Column::Account) && (has(Column::Key) || has(Column::Sha256))
    };
    let sheet = sheet::read(file, is_header).map_err(|bad| only(bad.line, &bad.to_string()))?;
    let sheet = sheet
        .ok_or_else(|| only(1, "no header row has the columns `account` and `key` or `sha256`"))?;
    let columns = columns(&sheet).map_err(|message| only(sheet.header_line, &message))?;
    if !(1..=ROWS_MAX).contains(&sheet.rows.len()) {
        return Err(only(sheet.header_line, "an import has 1 to 100,000 rows below its header"));
    }

    let expiry = columns.iter().position(|column| *column == Some(Column::Expiry));
    let order = Order::of_column(sheet.rows.iter().filter_map(|row| row.cells.get(expiry?)));
    let (mut keys, mut faults) = (Vec::new(), Vec::new());
    let (mut digests, mut app_ids, mut balances) = (HashMap::new(), HashMap::new(), HashMap::new());
    for row in &sheet.rows {
        let key = read_row(row, &columns, &sheet, order, catalog, apis).and_then(|key| {
            if let Some(earlier) = digests.insert(key.digest.hash, row.line) {
                return Err(format!("line {earlier} has the same key"));
            }
            let app_id = key.record.terms.app_id.clone();
            if let Some(earlier) = app_id.and_then(|app_id| app_ids.insert(app_id, row.line)) {
                return Err(format!("line {earlier} has the same app_id"));
            }
            match (key.opening_balance > Money::ZERO)
                .then(|| balances.insert(key.account.clone(), row.line))
            {
                Some(Some(earlier)) => {
                    Err(format!("line {earlier} has this account's balance already; give it once"))
                }
                _ => Ok(key),
            }
        });
        match key {
            Ok(key) => keys.push((row.line, key)),
            Err(message) if faults.len() < FAULTS_REPORTED_MAX => {
                faults.push(fault(row.line, &message))
            }
            Err(_) => break,
        }
    }
    if faults.is_empty() { Ok(keys) } else { Err(refusal(faults)) }
}

/// `None` for a column without a name. An unknown name is an error, since it may be a misspelt `balance`.
fn columns(sheet: &Sheet) -> Result<Vec<Option<Column>>, String> {
    let mut columns = Vec::new();
    for name in &sheet.columns {
        match Column::named(name) {
            None if !name.is_empty() => {
                return Err(format!(
                    "`{name}` is not a known column; remove it, or call it `note`"
                ));
            }
            Some(column) if column != Column::Ignored && columns.contains(&Some(column)) => {
                return Err(format!("`{name}` is there twice"));
            }
            column => columns.push(column),
        }
    }
    Ok(columns)
}

fn read_row(
    row: &Row,
    columns: &[Option<Column>],
    sheet: &Sheet,
    order: Option<Order>,
    catalog: &Catalog,
    apis: Option<&str>,
) -> Result<ImportedKey, String> {
    let (mut account, mut digest, mut opening_balance) = (None, None, Money::ZERO);
    let mut fields = json!({ "apis": cells::list(apis.unwrap_or_default()) });
    for (position, cell) in row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        let column = columns
            .get(position)
            .copied()
            .flatten()
            .ok_or_else(|| format!("cell {} is under no column name", position + 1))?;
        let named = |cause: String| format!("{}: {cause}", sheet.columns[position]);
        match column {
            Column::Ignored => {}
            _ if sheet.has_foreign_bytes && cell.contains(char::REPLACEMENT_CHARACTER) => {
                return Err(NotText { line: row.line }.to_string());
            }
            Column::Account => {
                account = Some(
                    AccountName::try_from(cell.clone()).map_err(|cause| named(cause.into()))?.0,
                )
            }
            Column::Key | Column::Sha256 if digest.is_some() => {
                return Err("give the key or its hash, not both".into());
            }
            Column::Key => digest = Some(cells::key(cell).map_err(named)?),
            Column::Sha256 => digest = Some(cells::sha256(cell).map_err(named)?),
            Column::Balance => {
                opening_balance = cells::amount(cell, sheet.comma_separated).map_err(named)?
            }
            Column::Expiry => fields["expires_at"] = dates::moment(cell, order).map_err(named)?,
            Column::Text(name) => fields[name] = cell.as_str().into(),
            Column::List(name) => fields[name] = cells::list(cell),
            Column::Limit(name) => {
                fields["limits"][name] =
                    cells::limit(name, cell, sheet.comma_separated).map_err(named)?
            }
        }
    }
    let (account, digest) =
        (account.ok_or("the account is missing")?, digest.ok_or("the key or its hash is missing")?);

    let describe = |detail: &Detail| {
        format!("{}: {}", detail.field.trim_start_matches("body."), detail.message)
    };
    let terms = terms::of_key(catalog, fields, None)
        .map_err(|failure| failure.details().iter().map(describe).collect::<String>())?;
    Ok(ImportedKey {
        account,
        opening_balance,
        digest,
        record: KeyRecord { terms, ..KeyRecord::default() },
    })
}

fn fault(line: usize, message: &str) -> Detail {
    Detail { field: format!("line {line}"), message: message.to_owned(), code: "INVALID_VALUE" }
}

fn refusal(faults: Vec<Detail>) -> Failure {
    Failure::from(Reason::ValidationFailed).saying("Nothing was imported").with_details(faults)
}
