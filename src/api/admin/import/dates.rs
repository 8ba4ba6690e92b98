//! Dates as spreadsheets write them. One that could be read in two ways is refused.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use serde_json::Value;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// Of a date that is all numbers and ends in its year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    DayFirst,
    MonthFirst,
    /// The column has dates of both orders, so none of its numbers can be trusted.
    Mixed,
}

impl Order {
    /// A day over 12 anywhere in a column shows the order of all its dates.
    pub fn of_column<'a>(cells: impl Iterator<Item = &'a String>) -> Option<Self> {
        let shown = cells.filter_map(|cell| {
            let ([first, second, _], _) = split(cell)?;
            match (first.parse::<i8>().ok()?, second.parse::<i8>().ok()?) {
                (13..=31, 1..=12) => Some(Self::DayFirst),
                (1..=12, 13..=31) => Some(Self::MonthFirst),
                _ => None,
            }
        });
        shown.reduce(|so_far, next| if so_far == next { next } else { Self::Mixed })
    }
}

/// In UTC unless it has an offset.
pub fn moment(cell: &str, order: Option<Order>) -> Result<Value, String> {
    let civil = || cell.replace('/', "-").parse::<DateTime>().ok().or_else(|| written(cell, order));
    let moment = (cell.parse::<jiff::Timestamp>().ok())
        .or_else(|| TimeZone::UTC.to_timestamp(civil()?).ok())
        .ok_or_else(|| format!("`{cell}` is not a date such as 2030-01-31"))?;
    Ok(moment.to_string().into())
}

fn written(cell: &str, order: Option<Order>) -> Option<DateTime> {
    let ([first, second, third], time) = split(cell)?;
    // No country that writes dots puts the month first.
    let dotted = cell[first.len()..].starts_with('.').then_some(Order::DayFirst);
    let [year, month, day] = match order.or(dotted) {
        _ if first.len() == 4 && month_named(first).is_none() => [first, second, third],
        _ if month_named(first).is_some() => [third, first, second],
        _ if month_named(second).is_some() => [third, second, first],
        Some(Order::DayFirst) => [third, second, first],
        Some(Order::MonthFirst) => [third, first, second],
        None if first.parse::<i8>() == second.parse() => [third, first, second],
        _ => return None,
    };
    let year = match (year.len(), year.parse().ok()?) {
        (4, year) => year,
        // A smaller number could be the day of a date that begins with its year.
        (2, year @ 32..) => 2000 + year,
        _ => return None,
    };
    let month = month_named(month).or_else(|| month.parse().ok())?;
    let day = ["st", "nd", "rd", "th"].iter().find_map(|it| day.strip_suffix(it)).unwrap_or(day);
    Some(Date::new(year, month, day.parse().ok()?).ok()?.to_datetime(time_of_day(time)?))
}

/// The three parts of a date, and what follows them.
fn split(cell: &str) -> Option<([&str; 3], &str)> {
    let is_separator = |c: char| c.is_whitespace() || "./-,".contains(c);
    let (mut parts, mut rest) = ([""; 3], cell);
    for part in &mut parts {
        (*part, rest) = rest.split_once(is_separator).unwrap_or((rest, ""));
        rest = rest.trim_start_matches(is_separator);
    }
    parts.iter().all(|part| !part.is_empty()).then_some((parts, rest))
}

fn month_named(word: &str) -> Option<i8> {
    let word = Some(word.to_ascii_lowercase()).filter(|word| word.len() >= 3)?;
    MONTHS.iter().zip(1..).find(|(name, _)| name.starts_with(&word)).map(|(_, number)| number)
}

fn time_of_day(text: &str) -> Option<Time> {
    let formats = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"];
    let parsed = formats.into_iter().find_map(|format| Time::strptime(format, text).ok());
    parsed.or(text.is_empty().then_some(Time::midnight()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first cell of a column.
    fn read(column: &[&str]) -> Option<Value> {
        let cells: Vec<_> = column.iter().map(|cell| cell.to_string()).collect();
        moment(column[0], Order::of_column(cells.iter())).ok()
    }

    #[test]
    fn a_date_whose_meaning_is_plain_is_read() {
        for column in [
            &["2032-02-01"][..],
            &["2032/2/1"],
            &["1 Feb 2032"],
            &["01-FEB-32"],
            &["February 1st, 2032"],
            &["01.02.2032"],
            &["1. 2. 2032 00:00"],
            &["01/02/2032", "30/01/2032"],
            &["2/1/2032 12:00:00 AM", "2030-01-31", "1/30/2032"],
            &["2/1/32", "1/30/32"],
        ] {
            assert_eq!(read(column), Some("2032-02-01T00:00:00Z".into()), "{column:?}");
        }
        assert_eq!(read(&["3/3/2032 9:30 PM"]), Some("2032-03-03T21:30:00Z".into()));
    }

    #[test]
    fn a_date_that_could_be_another_is_refused() {
        for column in [
            &["01/02/2032"][..],
            &["01/02/2032", "03/04/2032"],
            &["01/02/2032", "30/01/2032", "01/30/2032"],
            &["30/01/31"],
            &["30 Feb 2032"],
            &["1 Feb 2032 soon"],
            &["48243"],
        ] {
            assert_eq!(read(column), None, "{column:?}");
        }
    }
}
