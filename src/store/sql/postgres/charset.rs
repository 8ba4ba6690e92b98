//! Fitting text to the database's encoding, since PostgreSQL refuses a character that it lacks.

use std::borrow::Cow;
use std::fmt::Write;

use crate::store::sql::value::Value;

/// The characters that a database is sure to take.
#[derive(Clone, Copy)]
pub struct Charset {
    last: char,
}

impl Charset {
    pub fn named(server_encoding: Option<&str>) -> Self {
        let last = match server_encoding {
            // `SQL_ASCII` stores any bytes as they come.
            None | Some("UTF8" | "SQL_ASCII") => char::MAX,
            Some("LATIN1") => '\u{ff}',
            Some(_) => '\u{7f}',
        };
        Self { last }
    }

    pub fn fit<'a, 'b>(self, values: &'a [Value<'b>]) -> Cow<'a, [Value<'b>]> {
        let fits = |value: &Value<'_>| match value {
            Value::Text(text) => text.chars().all(|it| it != '\0' && it <= self.last),
            _ => true,
        };
        if values.iter().all(fits) {
            return values.into();
        }
        let fitted = |value: &Value<'b>| match value {
            Value::Text(text) => Value::Text(self.escape(text).into()),
            other => other.clone(),
        };
        values.iter().map(fitted).collect()
    }

    /// Escapes as JSON does, so that a JSON column reads back unchanged. No encoding has a NUL.
    fn escape(self, text: &str) -> String {
        let mut escaped = String::with_capacity(text.len());
        for character in text.replace('\0', "\u{fffd}").chars() {
            if character <= self.last {
                escaped.push(character);
                continue;
            }
            for unit in character.encode_utf16(&mut [0; 2]) {
                let _ = write!(escaped, "\\u{unit:04x}");
            }
        }
        escaped
    }
}
