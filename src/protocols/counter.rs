//! Reading the number of units that a response reports, in a header or at one place in its JSON.

use super::decoder::Scan;
use crate::base::json::Pointer;

/// A larger report counts as this, which keeps sums of them from overflowing.
pub const UNITS_MAX: u64 = 1_000_000_000_000;
/// Enough for any name in a pointer, with every character escaped.
const TEXT_BYTES_MAX: usize = 2048;

/// A number that is not negative, rounded up.
pub fn parse(text: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(text.trim_ascii()).ok()?;
    let is_numeral = text.starts_with(|first: char| first.is_ascii_digit() || first == '.');
    let number: f64 = text.parse().ok().filter(|_| is_numeral)?;
    Some((number.ceil() as u64).min(UNITS_MAX))
}

/// Follows a JSON document that comes in pieces, in a bounded amount of memory.
pub struct JsonCounter {
    pointer: Pointer,
    /// How many of the pointer's steps have been taken.
    steps_taken: usize,
    place: Place,
    /// How many objects and arrays are open that the pointer does not lead into.
    skipped: usize,
    quoting: Quoting,
    /// The name or the number that is being read.
    text: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// Before a value that the pointer leads to, or through.
    Value,
    /// In an object that it leads through: in a member's name, or in another member's value.
    Name,
    OtherMember,
    /// In an array that it leads through, this many elements before the right one.
    OtherElement(u64),
    Number,
    Elements(u64),
    Done(Option<u64>),
}

#[derive(Clone, Copy, PartialEq)]
enum Quoting {
    Outside,
    String,
    Escape,
}

pub enum Count {
    Known(u64),
    /// The array has not ended yet.
    AtLeast(u64),
    NotYet,
    Missing,
}

impl JsonCounter {
    pub fn new(pointer: Pointer) -> Self {
        let (place, quoting) = (Place::Value, Quoting::Outside);
        Self { pointer, steps_taken: 0, place, skipped: 0, quoting, text: Vec::new() }
    }

    pub fn count(&self, has_ended: bool) -> Count {
        let known = |count: Option<u64>| count.map_or(Count::Missing, Count::Known);
        match self.place {
            Place::Done(count) => known(count),
            Place::Number if has_ended => known(parse(&self.text)),
            Place::Elements(count) => Count::AtLeast(count),
            _ if has_ended => Count::Missing,
            _ => Count::NotYet,
        }
    }

    fn in_string(&mut self, byte: u8) {
        self.quoting = match (self.quoting, byte) {
            (Quoting::String, b'"') => Quoting::Outside,
            (Quoting::String, b'\\') => Quoting::Escape,
            _ => Quoting::String,
        };
        if self.quoting != Quoting::Outside && matches!(self.place, Place::Name | Place::Number) {
            self.keep(byte);
        }
    }

    fn outside_string(&mut self, byte: u8) {
        if byte == b'"' {
            self.quoting = Quoting::String;
        }
        self.place = match (self.place, byte) {
            // These are also the bytes of a byte order mark.
            (place, b' ' | b'\t' | b'\r' | b'\n' | 0xEF | 0xBB | 0xBF) => place,
            (Place::Value, _) => self.begin_value(byte),
            (Place::Elements(0), b']') => Place::Done(Some(0)),
            (Place::Elements(0), _) => {
                self.skipped = usize::from(matches!(byte, b'{' | b'['));
                Place::Elements(1)
            }
            (place, b'{' | b'[') => {
                self.skipped += 1;
                place
            }
            (place, _) if self.skipped > 0 => {
                self.skipped -= usize::from(matches!(byte, b'}' | b']'));
                place
            }
            (Place::Number, b',' | b'}' | b']') => Place::Done(parse(&self.text)),
            (Place::Elements(count), b',') => Place::Elements(count + 1),
            (Place::Elements(count), b']') => Place::Done(Some(count)),
            (_, b'}' | b']') => Place::Done(None),
            (Place::Name, b':') if self.is_wanted_name() => Place::Value,
            (Place::Name, b':') => Place::OtherMember,
            (Place::OtherMember, b',') => {
                self.text.clear();
                Place::Name
            }
            (Place::OtherElement(1), b',') => Place::Value,
            (Place::OtherElement(before), b',') => Place::OtherElement(before - 1),
            (Place::Number, _) if byte != b'"' => {
                self.keep(byte);
                Place::Number
            }
            (place, _) => place,
        };
    }

    fn begin_value(&mut self, byte: u8) -> Place {
        self.text.clear();
        let step = self.pointer.0.get(self.steps_taken);
        self.steps_taken += 1;
        match (step, byte) {
            (Some(_), b'{') => Place::Name,
            (Some(index), b'[') => match index.parse() {
                Ok(0) => Place::Value,
                Ok(before) => Place::OtherElement(before),
                Err(_) => Place::Done(None),
            },
            (None, b'[') => Place::Elements(0),
            (None, b'"') => Place::Number,
            (None, b'0'..=b'9') => {
                self.keep(byte);
                Place::Number
            }
            _ => Place::Done(None),
        }
    }

    fn is_wanted_name(&self) -> bool {
        let wanted = &self.pointer.0[self.steps_taken - 1];
        if !self.text.contains(&b'\\') {
            return self.text == wanted.as_bytes();
        }
        let quoted = [b"\"", &self.text[..], b"\""].concat();
        serde_json::from_slice::<String>(&quoted).is_ok_and(|name| name == *wanted)
    }

    fn keep(&mut self, byte: u8) {
        if self.text.len() < TEXT_BYTES_MAX {
            self.text.push(byte);
        }
    }
}

impl Scan for JsonCounter {
    fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match (self.place, self.quoting) {
                (Place::Done(_), _) => return,
                (_, Quoting::Outside) => self.outside_string(byte),
                _ => self.in_string(byte),
            }
        }
    }
}

#[cfg(test)]
mod fuzz {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    /// JSON made mostly of the names and characters that could mislead the counter.
    fn treacherous_json() -> impl Strategy<Value = Value> {
        let name = || prop::sample::select(&["a", "a", "rows", "rows", "0", "a\"", "\\"][..]);
        let leaf = prop_oneof![
            (-2..1000i64).prop_map(Value::from),
            (0.0..9.0f64).prop_map(Value::from),
            r#"["\\{}:,\[\]7]{0,4}"#.prop_map(Value::from),
            Just(Value::Null)
        ];
        leaf.prop_recursive(4, 40, 4, move |inner| {
            prop_oneof![
                2 => prop::collection::vec((name(), inner.clone()), 0..5).prop_map(Value::from_iter),
                1 => prop::collection::vec(inner, 0..4).prop_map(Value::from),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::base::fuzzing::seeded(2000))]

        #[test]
        fn the_counter_finds_what_serde_json_finds_wherever_the_input_is_split(
            document in treacherous_json(),
            is_pretty: bool,
            piece in 1..20usize,
        ) {
            let text = if is_pretty { format!("{document:#}") } else { document.to_string() };
            for pointer in ["", "/rows", "/a/rows", "/0", "/1/a", "/a/2", "/a\""] {
                let expected = match document.pointer(pointer) {
                    Some(Value::Array(elements)) => Some(elements.len() as u64),
                    Some(Value::Number(number)) => number.as_f64().filter(|it| *it >= 0.0).map(|it| it.ceil() as u64),
                    Some(Value::String(text)) => text.parse().ok(),
                    _ => None,
                };
                let mut counter = JsonCounter::new(pointer.parse().unwrap());
                text.as_bytes().chunks(piece).for_each(|piece| counter.feed(piece));
                let found = if let Count::Known(count) = counter.count(true) { Some(count) } else { None };
                prop_assert_eq!(found, expected, "{} in {}", pointer, text);
            }
        }

        #[test]
        fn the_counter_survives_damaged_input(
            bytes in crate::base::fuzzing::damaged(vec![br#"{"x":[{"y":"\"]"}],"a":[1,{"rows":[[],{},3]}]}"#.into()]),
        ) {
            let mut counter = JsonCounter::new("/a/1/rows".parse().unwrap());
            counter.feed(&bytes);
            prop_assert!(!matches!(counter.count(true), Count::NotYet));
        }
    }
}
