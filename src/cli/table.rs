//! JSON objects as a table with aligned columns.

use serde_json::Value;

pub const MONEY_COLUMNS: [&str; 11] = [
    "amount",
    "balance",
    "credit_limit",
    "credited",
    "owed",
    "plan_credit",
    "reserved",
    "reversed",
    "shortfall",
    "unsettled",
    "vault_balance",
];

/// The currency goes in the headings, so that a cell stays a bare number for scripts.
pub fn render(columns: &[&str], rows: &[Value], currency: Option<&str>) -> String {
    let title = |column: &&str| match currency.filter(|_| MONEY_COLUMNS.contains(column)) {
        Some(currency) => format!("{} ({currency})", column.to_uppercase()),
        None => column.to_uppercase(),
    };
    let header = columns.iter().map(title).collect();
    let body = rows.iter().map(|row| columns.iter().map(|column| cell(&row[column])).collect());
    let lines: Vec<Vec<String>> = std::iter::once(header).chain(body).collect();
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..columns.len()).map(width).collect();
    let pad = |line: &Vec<String>| {
        let padded: String =
            line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        padded.trim_end().to_owned()
    };
    lines.iter().map(pad).collect::<Vec<_>>().join("\n")
}

pub fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.chars().filter(|c| !c.is_control()).collect(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::Object(fields) => fields
            .iter()
            .map(|(name, it)| format!("{name}={}", cell(it)))
            .collect::<Vec<_>>()
            .join(","),
        other => other.to_string(),
    };
    if text.is_empty() { "-".to_owned() } else { text }
}
