//! Text from outside: decoding the files that people write or save, and bounding what is repeated.

/// Where the bytes stop being text.
#[derive(Debug, thiserror::Error)]
#[error("the file is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8")]
pub struct NotText {
    pub line: usize,
}

/// Follows a byte-order mark, and turns every kind of line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (text, is_damaged) = decode_lossy(bytes)?;
    match text.find(char::REPLACEMENT_CHARACTER).filter(|_| is_damaged) {
        Some(offset) => Err(NotText { line: line_at(&text, offset) }),
        None => Ok(text),
    }
}

/// Likewise, but puts U+FFFD for the bytes of another encoding, and says whether there were any.
pub fn decode_lossy(bytes: &[u8]) -> Result<(String, bool), NotText> {
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0') {
        Some(offset) => Err(NotText { line: line_at(&text, offset) }),
        None => Ok((text, is_damaged)),
    }
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// Upper case comes first, so that `ſ` is an `s`, as it is to Go.
pub fn fold_case(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}

/// The start of `text`, cut between characters.
pub fn clip(text: &str, bytes_max: usize) -> &str {
    &text[..text.floor_char_boundary(bytes_max)]
}
