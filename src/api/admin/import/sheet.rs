//! CSV as spreadsheets save it: any common delimiter, a title above the header, blank rows, padding.

use super::ROWS_MAX;
use crate::base::text;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be.
const PREAMBLE_ROWS_MAX: usize = 20;

pub struct Sheet {
    /// In lower case, with `_` between words.
    pub columns: Vec<String>,
    pub header_line: usize,
    pub rows: Vec<Row>,
    /// Where commas separate cells, they are not the decimal mark.
    pub comma_separated: bool,
    /// Some cells are in another encoding, such as Windows-1252, and have U+FFFD for its bytes.
    pub has_foreign_bytes: bool,
}

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

/// `is_header` recognises the header by its normalised cells. An error comes with its line.
pub fn read(
    bytes: &[u8],
    is_header: impl Fn(&[String]) -> bool,
) -> Result<Option<Sheet>, text::NotText> {
    let (text, has_foreign_bytes) = text::decode_lossy(bytes)?;
    Ok(DELIMITERS.into_iter().find_map(|delimiter| {
        let mut rows = rows(&text, delimiter);
        let mut candidates = rows.by_ref().take(PREAMBLE_ROWS_MAX).map(|row| {
            (row.line, row.cells.iter().map(|cell| column_name(cell)).collect::<Vec<_>>())
        });
        let (header_line, columns) = candidates.find(|(_, columns)| is_header(columns))?;
        Some(Sheet {
            columns,
            header_line,
            rows: rows.take(ROWS_MAX + 1).collect(),
            comma_separated: delimiter == b',',
            has_foreign_bytes,
        })
    }))
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    // Reading fails only on bad UTF-8, and this is a `str`.
    let rows = reader.into_records().flatten().map(|record| {
        // A record's position is where the last one ended, before any empty lines.
        let (line, offset) =
            record.position().map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        let empty_lines = text.bytes().skip(offset).take_while(|&byte| byte == b'\n').count();
        Row { line: line + empty_lines, cells: record.iter().map(clean).collect() }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// Undoes padding, and the ways in which a spreadsheet is told that a cell is text.
fn clean(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}')
    });
    let quoted =
        cell.trim_start_matches('=').strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.or(cell.strip_prefix('\'')).unwrap_or(cell).to_owned()
}

fn column_name(cell: &str) -> String {
    let words = cell
        .split(|c: char| c.is_whitespace() || c == '-' || c == '_')
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;

    use super::super::{cells, dates};
    use super::*;

    const FILES: [&str; 2] = [
        "account,key,balance\nacme,sk-legacy-0000001,\"1,234.50\"\n\nglobex,=\"sk-2\",$7\n",
        "\u{feff}Keys\r\nAccount;Key;Expires At\r\n'acme;\"a\r\nb\";2030-01-31 09:30\r\nb;c;1.234,5 \u{20ac}\r\n",
    ];

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(1000))]

        #[test]
        fn a_damaged_file_has_rows_in_the_order_of_its_lines(file in crate::base::fuzzing::damaged(FILES.map(Into::into).into())) {
            if let Ok(Some(sheet)) = read(&file, |names| names.len() > 1) {
                let lines: Vec<_> = std::iter::once(sheet.header_line).chain(sheet.rows.iter().map(|row| row.line)).collect();
                let last = text::decode_lossy(&file).unwrap().0.split('\n').count();
                prop_assert!(lines.is_sorted_by(|a, b| a < b) && lines.iter().all(|line| (1..=last).contains(line)), "{:?}", lines);
                for cell in sheet.rows.iter().flat_map(|row| &row.cells) {
                    let _ = (cells::key(cell), cells::sha256(cell), dates::moment(cell, None), cells::list(cell));
                    let amount = cells::amount(cell, sheet.comma_separated);
                    prop_assert!(amount.is_err() || cell.is_empty() || cell.contains(|c: char| c.is_ascii_digit()), "{}", cell);
                }
            }
        }
    }
}
