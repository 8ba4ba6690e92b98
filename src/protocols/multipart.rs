//! Reading a `multipart/form-data` body, and refusing one that parsers would read differently.

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::CONTENT_DISPOSITION;

use crate::errors::{Failure, Reason};

const PARTS_MAX: usize = 1000;

pub struct Part {
    pub name: String,
    pub is_file: bool,
    pub content: Bytes,
}

impl Part {
    pub fn text(&self) -> Result<&str, Failure> {
        str::from_utf8(&self.content).map_err(|_| invalid("a field is not UTF-8"))
    }
}

pub fn is_declared(content_type: &str) -> bool {
    content_type.to_ascii_lowercase().contains("multipart/")
}

/// The boundary, if the body is a form. An upstream that ignores the content type would read JSON
/// before the first boundary, so a form must have nothing there.
pub fn boundary(content_type: &str, body: &[u8]) -> Option<String> {
    let is_single = content_type.to_ascii_lowercase().matches("boundary=").count() == 1;
    let boundary = multer::parse_boundary(content_type).ok().filter(|_| is_single)?;
    body.strip_prefix(b"--")?.starts_with(boundary.as_bytes()).then_some(boundary)
}

pub fn parts(body: Bytes, boundary: String) -> Result<Vec<Part>, Failure> {
    let stream = futures_util::stream::iter([Ok::<_, std::io::Error>(body)]);
    let (mut form, mut parts) = (multer::Multipart::new(stream, boundary), Vec::new());
    while parts.len() <= PARTS_MAX {
        let Some(part) = ready(form.next_field())? else { return Ok(parts) };
        let name = plain_name(&part).ok_or_else(|| invalid("each part needs one plain name"))?;
        let is_file = part.file_name().is_some();
        parts.push(Part { name, is_file, content: ready(part.bytes())? });
    }
    Err(invalid("a form has at most 1,000 parts"))
}

/// The names and values of the parts that are not files. `None` if the form cannot be read.
pub fn text_fields(content_type: &str, body: Bytes) -> Option<Vec<(String, String)>> {
    let boundary = boundary(content_type, &body)?;
    let fields = parts(body, boundary).ok()?.into_iter().filter(|part| !part.is_file);
    Some(fields.map(|it| (it.name, String::from_utf8_lossy(&it.content).into())).collect())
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
