//! Watching a response body go by, as JSON or as a stream of events, in a bounded amount of memory.

use super::formats::{ANSWER_FIELDS, AnswerField};
use super::frames::Frames;
use super::seen::{Document, Seen};
use crate::protocols::decoder::Scan;
use crate::protocols::selector::{Found, JsonScanner};

const DATA_FIELD: &[u8] = b"data:";
const EVENT_FIELD: &[u8] = b"event:";
const BYTE_ORDER_MARK: [u8; 3] = [0xEF, 0xBB, 0xBF];
/// Enough of a line to tell its field, and an `error` event from any other.
const LINE_BYTES_KEPT: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// The first byte that is not blank tells JSON from events.
    Start,
    Json,
    /// In a line of an event that is not known to be data.
    Line,
    Data,
    Frames,
}

pub struct Scanner {
    place: Place,
    line: [u8; LINE_BYTES_KEPT],
    line_bytes: usize,
    after_carriage_return: bool,
    json: JsonScanner<AnswerField>,
    frames: Frames,
    document: Document,
    seen: Seen,
}

impl Default for Scanner {
    fn default() -> Self {
        Self {
            place: Place::Start,
            line: [0; LINE_BYTES_KEPT],
            line_bytes: 0,
            after_carriage_return: false,
            json: JsonScanner::new(&ANSWER_FIELDS),
            frames: Frames::default(),
            document: Document::default(),
            seen: Seen::default(),
        }
    }
}

impl Scan for Scanner {
    fn feed(&mut self, mut bytes: &[u8]) {
        self.seen.body_bytes += bytes.len() as u64;
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = match self.place {
                Place::Start if byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&byte) => {
                    rest
                }
                Place::Start => {
                    self.seen.is_event_stream = !matches!(byte, b'{' | b'[');
                    self.place = match byte {
                        b'{' | b'[' => Place::Json,
                        // It is the first of a length's four bytes.
                        0 => Place::Frames,
                        _ => Place::Line,
                    };
                    bytes
                }
                Place::Json => return self.feed_json(bytes),
                Place::Frames => return self.feed_frames(bytes),
                _ if matches!(byte, b'\r' | b'\n') => {
                    self.end_line(byte);
                    rest
                }
                Place::Line if self.line_bytes < LINE_BYTES_KEPT => {
                    self.line[self.line_bytes] = byte;
                    self.line_bytes += 1;
                    if self.line[..self.line_bytes] == *DATA_FIELD {
                        self.place = Place::Data;
                    }
                    rest
                }
                Place::Line | Place::Data => {
                    let (line, rest) =
                        bytes.split_at(memchr::memchr2(b'\r', b'\n', bytes).unwrap_or(bytes.len()));
                    if self.place == Place::Data {
                        self.feed_json(line);
                    }
                    rest
                }
            };
        }
    }
}

impl Scanner {
    /// Including the document that is still open.
    pub fn seen(&self) -> Seen {
        let mut seen = self.seen.clone();
        seen.absorb(self.document.clone());
        seen.count_items();
        seen
    }

    fn feed_frames(&mut self, bytes: &[u8]) {
        let mut frames = std::mem::take(&mut self.frames);
        frames.feed(bytes, &mut |frame| {
            self.document.failed = frame.is_error;
            self.feed_json(&frame.json);
            self.end_event();
        });
        self.frames = frames;
    }

    /// JSON that an event left open must not swallow the next one's.
    fn end_event(&mut self) {
        self.seen.absorb(std::mem::take(&mut self.document));
        self.json.reset();
    }

    fn feed_json(&mut self, bytes: &[u8]) {
        let Self { json, document, seen, .. } = self;
        json.feed(bytes, &mut |found| match found {
            Found::DocumentEnd => {
                seen.absorb(std::mem::take(document));
                seen.has_whole_document = true;
            }
            found => document.note(found, seen.is_event_stream),
        });
    }

    fn end_line(&mut self, ending: u8) {
        let line = &self.line[..std::mem::take(&mut self.line_bytes)];
        let was_carriage_return =
            std::mem::replace(&mut self.after_carriage_return, ending == b'\r');
        if line.strip_prefix(EVENT_FIELD).is_some_and(|name| name.trim_ascii() == b"error") {
            self.document.failed = true;
        } else if line.is_empty() && !(was_carriage_return && ending == b'\n') {
            self.end_event();
        }
        self.place = Place::Line;
    }
}
