//! A reported transaction's time. The original gives it to Ruby's `Date._parse`, so each plugin sends
//! what its own language prints.

use jiff::civil::DateTime;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;

use crate::base::clock::Timestamp;

/// As JavaScript, Java and C print a time, and with slashes or unpadded numbers.
const FORMATS: [&str; 7] = [
    "%a %b %d %Y %H:%M:%S GMT%z",
    "%a %b %d %H:%M:%S UTC %Y",
    "%a %b %d %H:%M:%S GMT %Y",
    "%a %b %e %H:%M:%S %Y",
    "%Y-%m-%d %H:%M:%S%z",
    "%Y-%m-%d %H:%M:%S",
    "%d %b %Y %H:%M:%S",
];

/// In UTC unless an offset follows.
pub fn parse(text: &str) -> Option<Timestamp> {
    let text = text.split(" (").next()?.trim();
    let by_format = |text: &str| {
        let parts = FORMATS.iter().find_map(|format| strtime::parse(format, text).ok())?;
        parts.to_timestamp().ok().or_else(|| in_utc(parts.to_datetime().ok()?))
    };
    let tidy = tidied(text);
    let time = (text.parse().ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok()))
        .or_else(|| rfc2822::DateTimeParser::new().parse_timestamp(text).ok())
        .or_else(|| by_format(text))
        .or_else(|| tidy.parse().ok())
        .or_else(|| in_utc(tidy.parse().ok()?))
        .or_else(|| by_format(&tidy));
    time.map(|time| Timestamp(time.as_millisecond()))
}

/// Joins an offset to its time. A plugin that does not encode the offset's `+` sends a space for it.
fn tidied(text: &str) -> String {
    let text = text.trim_end_matches(" UTC").trim_end_matches(" GMT").replace('/', "-");
    let is_offset = |word: &str| {
        matches!(word.len(), 4 | 5)
            && word.bytes().all(|byte| byte.is_ascii_digit() || byte == b':')
    };
    match text.rsplit_once(' ').filter(|(time, _)| time.contains(':')) {
        Some((time, offset)) if offset.starts_with(['+', '-', 'Z']) => {
            [time.trim_end(), offset].concat()
        }
        Some((time, offset)) if is_offset(offset) => [time.trim_end(), "+", offset].concat(),
        _ => text,
    }
}

fn in_utc(time: DateTime) -> Option<jiff::Timestamp> {
    TimeZone::UTC.to_timestamp(time).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_plugins_spelling_of_a_time_is_read() {
        for text in [
            "1896082200",
            "2030-01-31 09:30",
            "2030-01-31 09:30:00 UTC",
            "2030-01-31 09:30:00  0000",
            "2030-01-31 11:30:00  0200",
            "2030-01-31T11:30:00 02:00",
            "2030-01-31 01:30:00 -08:00",
            "2030-01-31T09:30:00.000Z",
            "2030/1/31 9:30:00 +0000",
            "Thu, 31 Jan 2030 09:30:00 GMT",
            "Thu Jan 31 09:30:00 UTC 2030",
            "Thu Jan 31 2030 10:30:00 GMT+0100 (Central European Standard Time)",
            "Thu Jan 31 2030 10:30:00 GMT 0100",
        ] {
            assert_eq!(parse(text), Some(Timestamp(1_896_082_200_000)), "{text}");
        }
        assert_eq!(["yesterday", "09:30:00", "2030-02-30 09:30:00"].map(parse), [None; 3]);
    }
}
