//! What a `multipart/form-data` request asks of a model, as audio and image calls send it.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_DISPOSITION;

use super::ModelRequest;
use crate::errors::{Failure, Reason};

const PARTS_MAX: usize = 1000;

/// The boundary, if the body is a form. An upstream that ignores the content type would read JSON
/// before the first boundary, so a form must have nothing there.
pub fn boundary(content_type: &str, body: &[u8]) -> Option<String> {
    let is_single = content_type.to_ascii_lowercase().matches("boundary=").count() == 1;
    let boundary = multer::parse_boundary(content_type).ok().filter(|_| is_single)?;
    body.strip_prefix(b"--")?.starts_with(boundary.as_bytes()).then_some(boundary)
}

pub fn read(body: Bytes, boundary: String) -> Result<ModelRequest, Failure> {
    let mut asked = ModelRequest { copies: 1, ..ModelRequest::default() };
    let stream = futures_util::stream::iter([Ok::<_, std::io::Error>(body)]);
    let mut form = multer::Multipart::new(stream, boundary);
    for _ in 0..=PARTS_MAX {
        let Some(part) = ready(form.next_field())? else { return Ok(asked) };
        let name = plain_name(&part).ok_or_else(|| invalid("each part needs one plain name"))?;
        let is_file = part.file_name().is_some();
        let content = ready(part.bytes())?;
        let text = || str::from_utf8(&content).map_err(|_| invalid("a field is not UTF-8"));
        match name.as_str() {
            "model" if asked.model.is_none() && !is_file => asked.model = Some(text()?.to_owned()),
            _ if name.eq_ignore_ascii_case("model") => {
                return Err(Failure::invalid("body.model", "expected once, in lower case"));
            }
            _ if is_file => {
                asked.media += 1;
                asked.file_bytes += content.len() as u64;
            }
            "n" => asked.copies = asked.copies.max(text()?.trim().parse().unwrap_or(1)),
            _ => asked.text_bytes += content.len() as u64,
        }
    }
    Err(invalid("a form has at most 1,000 parts"))
}

/// Parsers disagree about encoded, escaped and repeated names, any of which could hide a `model`.
fn plain_name(part: &multer::Field<'_>) -> Option<String> {
    let mut dispositions = part.headers().get_all(CONTENT_DISPOSITION).into_iter();
    let disposition = dispositions.next().filter(|_| dispositions.next().is_none())?;
    let is_name = |parameter: &&[u8]| {
        parameter.trim_ascii().get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"name"))
    };
    let names = disposition.as_bytes().split(|&byte| byte == b';').filter(is_name).count();
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.[]".contains(c);
    part.name().filter(|name| names == 1 && name.chars().all(is_plain)).map(str::to_owned)
}

/// The whole body is at hand, so the parser never waits.
fn ready<T>(step: impl Future<Output = multer::Result<T>>) -> Result<T, Failure> {
    step.now_or_never().and_then(Result::ok).ok_or_else(|| invalid("it is cut short or damaged"))
}

fn invalid(why: &str) -> Failure {
    Failure::from(Reason::RequestMalformed).saying(format!("The form cannot be read: {why}"))
}
