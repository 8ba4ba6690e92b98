//! Text that is likely to upset a parser, a query or a comparison.

use super::dice::Dice;

/// Pairs that a store would confuse if it replaced, folded or matched characters.
pub const TWINS: [[&str; 2]; 6] = [
    ["a\0", "a\u{fffd}"],
    ["\0b\u{fffd}", "\u{fffd}b\0"],
    ["c\0d", "c"],
    ["e%", "e_"],
    ["\u{e9}", "e\u{301}"],
    ["f\\u0000", "f\0"],
];

/// These also fit in a header.
const ASCII: [&str; 12] = [
    "plain",
    "it's",
    "\"quoted\"",
    "back\\slash\\",
    "100%_off",
    "%00%ff",
    "');DROP/**/TABLE/**/entries;--",
    "$1?1:name",
    "{\"amount\":\"-1\"}",
    "{a,\"b\",NULL}",
    "=1+1",
    "tool:a/../b#c",
];

const UNICODE: [&str; 6] = [
    "\0",
    "\u{fffd}",
    "\u{1f468}\u{200d}\u{1f469}\u{200d}\u{1f467}",
    "\u{202e}cba\u{202c}\u{200f}",
    "two\r\nlines\tand a tab",
    "\u{feff}\u{10ffff}",
];

/// At most `bytes_max` bytes, and sometimes exactly that.
pub fn any(dice: &mut Dice, bytes_max: usize) -> String {
    let text = match dice.below(3) {
        0 => dice.pick(&ASCII),
        1 => dice.pick(&UNICODE),
        _ => dice.pick(TWINS.as_flattened()),
    };
    sometimes_filled(dice, text.to_owned(), bytes_max)
}

/// Printable ASCII that `number` makes unique.
pub fn header(dice: &mut Dice, number: usize, bytes_max: usize) -> String {
    let text = format!("{number}:{}", dice.pick(&ASCII));
    sometimes_filled(dice, text, bytes_max)
}

/// A correction's reason, whose limit is in characters and not in bytes.
pub fn reason(dice: &mut Dice) -> String {
    match dice.below(20) {
        0 => "\u{1f9fe}".repeat(500),
        1 => "\u{1f9fe}".repeat(501),
        _ => any(dice, 500),
    }
}

fn sometimes_filled(dice: &mut Dice, text: String, bytes: usize) -> String {
    if !dice.one_in(8) {
        return text;
    }
    let filling = "x".repeat(bytes - text.len());
    text + &filling
}
