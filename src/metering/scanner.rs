//! Watching a response body go by, whole JSON or server-sent events, in a fixed amount of memory.

use super::json_scan::{Findings, JsonScan};
use super::report::{Count, Report};

const DATA_FIELD: &[u8] = b"data:";
const BYTE_ORDER_MARK: [u8; 3] = [0xEF, 0xBB, 0xBF];
const BYTES_PER_TOKEN: u64 = 4;

/// The rule of thumb for text whose tokens no one has counted.
pub fn estimate_tokens(text_bytes: u64) -> u64 {
    text_bytes.div_ceil(BYTES_PER_TOKEN)
}

#[derive(Clone, Copy, Default)]
enum Place {
    /// The first byte that is not blank tells JSON from events.
    #[default]
    Start,
    WholeJson,
    /// At the start of a line, with this much of `data:` matched.
    Field(usize),
    Data,
    OtherLine,
}

#[derive(Default)]
pub struct Scanner {
    place: Place,
    after_carriage_return: bool,
    json: JsonScan,
    seen: Seen,
}

/// What a response has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Seen {
    pub report: Report,
    /// Estimated output since the last report of any.
    pub unreported_output: u64,
    /// The same, ignoring reports of zero, which some servers put in every event until the last.
    pub output_past_zeros: u64,
}

impl Scanner {
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = match self.place {
                Place::Start if byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&byte) => {
                    rest
                }
                Place::Start => {
                    (self.place, self.json) = match byte {
                        b'{' | b'[' => (Place::WholeJson, JsonScan::default()),
                        _ => (Place::Field(0), JsonScan::of_event()),
                    };
                    bytes
                }
                Place::WholeJson => return self.json.feed(bytes),
                _ if matches!(byte, b'\r' | b'\n') => {
                    self.end_line(byte);
                    rest
                }
                Place::Field(matched) => {
                    self.after_carriage_return = false;
                    self.place = match DATA_FIELD.get(matched..) {
                        Some([last]) if *last == byte => Place::Data,
                        Some([next, ..]) if *next == byte => Place::Field(matched + 1),
                        _ => Place::OtherLine,
                    };
                    rest
                }
                Place::Data | Place::OtherLine => {
                    let (line, rest) =
                        bytes.split_at(memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len()));
                    if matches!(self.place, Place::Data) {
                        self.json.feed(line);
                    }
                    rest
                }
            };
        }
    }

    /// Including the document or event that is still open.
    pub fn seen(&self) -> Seen {
        self.seen.with(self.json.findings)
    }

    fn end_line(&mut self, ending: u8) {
        let second_half =
            std::mem::replace(&mut self.after_carriage_return, ending == b'\r') && ending == b'\n';
        if matches!(self.place, Place::Field(0)) && !second_half {
            self.seen = self.seen();
            self.json = JsonScan::of_event();
        }
        self.place = Place::Field(0);
    }
}

impl Seen {
    /// A report covers all text up to the end of its own document.
    fn with(mut self, findings: Findings) -> Self {
        let (estimate, reported) =
            (estimate_tokens(findings.text_bytes), findings.report.get(Count::Output));
        self.report.merge(findings.report);
        self.unreported_output =
            if reported.is_some() { 0 } else { self.unreported_output + estimate };
        self.output_past_zeros =
            if reported > Some(0) { 0 } else { self.output_past_zeros + estimate };
        self
    }
}
