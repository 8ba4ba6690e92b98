//! The values in an import's cells. What could be read in two ways is refused, never guessed.

use std::ops::RangeInclusive;

use serde_json::Value;

use crate::auth::secret;
use crate::domain::Money;
use crate::store::KeyDigest;

const KEY_CHARS: RangeInclusive<usize> = 16..=512;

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
    if let Some(plain) = without_exponent(cell) {
        return plain.parse().map_err(|error| format!("`{cell}`: {error}"));
    }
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

/// `3.25E+01` as `32.5`. A spreadsheet rounds a long number to six digits to show it this way, so one
/// such as `1.23457E+11` is not taken at its word.
fn without_exponent(cell: &str) -> Option<String> {
    let (mantissa, exponent) = cell.split_once(['E', 'e'])?;
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let (digits, exponent) =
        ([whole, fraction].concat(), isize::from(exponent.parse::<i8>().ok()?));
    let is_rounded = fraction.len() == 5 && exponent >= 11;
    if whole.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) || is_rounded {
        return None;
    }
    let zeros = "0".repeat(exponent.unsigned_abs() + 1);
    let padded = [&*zeros, &digits, &zeros].concat();
    let (whole, fraction) =
        padded.split_at((zeros.len() + whole.len()).checked_add_signed(exponent)?);
    Some(format!("{:0>1}.{:0<1}", whole.trim_start_matches('0'), fraction.trim_end_matches('0')))
}

/// A limit's value as the admin API takes it: an amount for a cost, and otherwise a whole number.
pub fn limit(name: &str, cell: &str, comma_separated: bool) -> Result<Value, String> {
    if name.ends_with("_cost") {
        return Ok(amount(cell, comma_separated)?.to_string().into());
    }
    // A count has no decimals, so a mark before three digits groups thousands. Where commas separate
    // cells, a point does not.
    let grouped = cell.split_once(if comma_separated { &[','][..] } else { &[',', '.'] });
    let amount = match grouped {
        Some((high, low))
            if is_digits(high, 1..=3) && is_digits(low, 3..=3) && !high.starts_with('0') =>
        {
            amount(&[high, low].concat(), false)
        }
        _ => amount(cell, false),
    };
    let amount = amount?.to_string();
    let whole = amount.strip_suffix(".00").and_then(|whole| whole.parse::<u64>().ok());
    whole.map(Into::into).ok_or_else(|| format!("`{cell}` is not a whole number"))
}

fn is_digits(text: &str, count: RangeInclusive<usize>) -> bool {
    count.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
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
    fn a_count_has_thousands_and_no_decimals() {
        for (cell, comma_separated, expected) in [
            ("1,000", true, Some(1000)),
            ("1.500", false, Some(1500)),
            ("1,000,000", true, Some(1_000_000)),
            ("60,0", false, Some(60)),
            ("6.00E+01", true, Some(60)),
            ("1.000", true, None),
            ("0,500", false, None),
            ("1.5", true, None),
        ] {
            assert_eq!(
                limit("rpm", cell, comma_separated).ok(),
                expected.map(Into::into),
                "{cell}"
            );
        }
        assert!(limit("daily_cost", "1,000", true).is_err());
    }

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
            ("1E+3", true, Some("1000.00")),
            ("3.25E+00", true, Some("3.25")),
            ("3,25E+01", false, Some("32.50")),
            ("1.5e-03", true, Some("0.0015")),
            ("0.00E+00", true, Some("0.00")),
            ("1E-08", true, None),
            ("1E+99", true, None),
            ("1.23457E+11", true, None),
        ] {
            assert_eq!(
                amount(cell, comma_separated).ok().map(|it| it.to_string()).as_deref(),
                expected,
                "{cell}"
            );
        }
    }
}
