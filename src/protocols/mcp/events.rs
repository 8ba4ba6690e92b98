//! Cutting a server's stream into whole events, with their bytes as they came.

#[derive(Default)]
pub struct Splitter {
    held: Vec<u8>,
    is_mid_line: bool,
    after_carriage_return: bool,
}

impl Splitter {
    pub fn feed(&mut self, mut bytes: &[u8]) -> Vec<Vec<u8>> {
        let mut events = Vec::new();
        while let Some(at) = memchr::memchr2(b'\r', b'\n', bytes) {
            let is_second_half = at == 0 && bytes[0] == b'\n' && self.after_carriage_return;
            let is_blank = at == 0 && !self.is_mid_line && !is_second_half;
            self.held.extend_from_slice(&bytes[..=at]);
            (self.is_mid_line, self.after_carriage_return) = (false, bytes[at] == b'\r');
            // A client may wait for the line feed that ends the last event.
            if is_blank || self.held == b"\n" {
                events.push(std::mem::take(&mut self.held));
            }
            bytes = &bytes[at + 1..];
        }
        if !bytes.is_empty() {
            (self.is_mid_line, self.after_carriage_return) = (true, false);
            self.held.extend_from_slice(bytes);
        }
        events
    }

    /// For a body that is one message, and no stream.
    pub fn hold(&mut self, bytes: &[u8]) {
        self.held.extend_from_slice(bytes);
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    pub fn take_rest(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.held)
    }
}

/// The values of an event's lines that begin with `field`, such as `id:`.
pub fn values<'a>(event: &'a [u8], field: &'a str) -> impl Iterator<Item = &'a [u8]> {
    let event = event.strip_prefix("\u{feff}".as_bytes()).unwrap_or(event);
    let lines = event.split(|byte| matches!(byte, b'\r' | b'\n'));
    lines.filter_map(|line| line.strip_prefix(field.as_bytes())).map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_event_is_whole_and_no_byte_is_lost_wherever_the_stream_is_split() {
        for line_end in ["\n", "\r\n", "\r"] {
            let stream = "id: 1\ndata: a\n\n: ping\n\ndata: b\ndata: c\n\n".replace('\n', line_end);
            for size in 1..stream.len() {
                let mut splitter = Splitter::default();
                let events: Vec<_> =
                    stream.as_bytes().chunks(size).flat_map(|it| splitter.feed(it)).collect();
                assert_eq!(events.concat(), stream.as_bytes());
                let data = events.iter().map(|it| values(it, "data:").collect::<Vec<_>>().concat());
                assert_eq!(Vec::from_iter(data.filter(|it| !it.is_empty())), [&b"a"[..], b"bc"]);
            }
        }
    }
}
