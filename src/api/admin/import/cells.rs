//! The values in an import's cells. What could be read in two ways is refused, never guessed.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use serde_json::Value;

use crate::auth::secret;
use crate::domain::Money;
use crate::store::KeyDigest;

const KEY_CHARS: std::ops::RangeInclusive<usize> = 16..=512;

/// The errors never repeat the cell, which is a secret.
pub fn key(cell: &str) -> Result<KeyDigest, String> {
    if is_mangled_number(cell) {
        return Err("a spreadsheet has turned this into a number; format the column as text and paste it again".into());
    }
    if !KEY_CHARS.contains(&cell.len()) || !cell.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("a key is 16 to 512 ASCII characters without spaces".into());
    }
    Ok(secret::digest(cell.as_bytes()))
}

pub fn sha256(cell: &str) -> Result<KeyDigest, String> {
    let mut hash = [0; 32];
    hex::decode_to_slice(cell, &mut hash).map_err(|_| "a SHA-256 hash is 64 hexadecimal digits")?;
    Ok(KeyDigest { hash, prefix: None })
}

fn is_mangled_number(cell: &str) -> bool {
    cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok()
}

/// Takes either decimal mark, and grouped thousands where they cannot be mistaken for it.
pub fn amount(cell: &str, comma_separated: bool) -> Result<Money, String> {
    let marks: Vec<_> = cell.match_indices(['.', ',']).collect();
    let decimal_mark = match marks[..] {
        [(at, mark)]
            if cell.len() - at == 4
                && (1..=3).contains(&at)
                && !cell.starts_with('0')
                && !(comma_separated && mark == ".") =>
        {
            return Err(format!(
                "`{cell}` could be a thousand times more or less; write it with two decimals, or with no mark"
            ));
        }
        [(_, first), .., (_, last)] if first == last => None,
        [.., (at, _)] => Some(at),
        [] => None,
    };
    let (whole, fraction) = decimal_mark.map_or((cell, "0"), |at| (&cell[..at], &cell[at + 1..]));
    let groups: Vec<_> = whole.split(['.', ',', ' ', '\'', '\u{a0}', '\u{202f}']).collect();
    if groups.len() > 1 && (groups[0].len() > 3 || groups[1..].iter().any(|group| group.len() != 3))
    {
        return Err(format!("`{cell}` is not an amount such as 1234.50"));
    }
    format!("{}.{fraction}", groups.concat()).parse().map_err(|error| format!("`{cell}`: {error}"))
}

/// A limit's value as the admin API takes it: an amount for a cost, and otherwise a whole number.
pub fn limit(name: &str, cell: &str, comma_separated: bool) -> Result<Value, String> {
    let amount = amount(cell, comma_separated && name.ends_with("_cost"))?.to_string();
    if name.ends_with("_cost") {
        return Ok(amount.into());
    }
    let whole = amount.strip_suffix(".00").and_then(|whole| whole.parse::<u64>().ok());
    whole.map(Into::into).ok_or_else(|| format!("`{cell}` is not a whole number"))
}

/// ISO 8601, in UTC unless it has an offset.
pub fn moment(cell: &str) -> Result<Value, String> {
    let in_utc = || TimeZone::UTC.to_timestamp(cell.replace('/', "-").parse::<DateTime>()?);
    let moment = cell.parse::<jiff::Timestamp>().or_else(|_| in_utc());
    moment
        .map(|moment| moment.to_string().into())
        .map_err(|_| format!("`{cell}` is not a date such as 2030-01-31"))
}

pub fn list(cell: &str) -> Value {
    cell.split(|c: char| c.is_whitespace() || ",;|".contains(c))
        .filter(|item| !item.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_read_one_way_or_not_at_all() {
        for (cell, comma_separated, expected) in [
            ("12.5", false, Some("12.50")),
            ("12,5", false, Some("12.50")),
            ("0,125", false, Some("0.125")),
            ("1234,567", false, Some("1234.567")),
            ("1,234.50", true, Some("1234.50")),
            ("1.234,50", false, Some("1234.50")),
            ("1\u{a0}234,50", false, Some("1234.50")),
            ("1,234,567", true, Some("1234567.00")),
            ("1.250", true, Some("1.25")),
            ("1.250", false, None),
            ("1,250", true, None),
            ("1,2,3", true, None),
            ("$5", true, None),
            ("-5", true, None),
            ("1E+3", true, None),
        ] {
            assert_eq!(
                amount(cell, comma_separated).ok().map(|it| it.to_string()).as_deref(),
                expected,
                "{cell}"
            );
        }
    }
}
