//! What a `multipart/form-data` request asks of a model, as audio and image calls send it.

use super::ModelRequest;
use crate::errors::Failure;
use crate::protocols::multipart::Part;

pub fn read(parts: &[Part]) -> Result<ModelRequest, Failure> {
    let mut asked = ModelRequest { copies: 1, ..ModelRequest::default() };
    for part in parts {
        match part.name.as_str() {
            "model" if asked.model.is_none() && !part.is_file => {
                asked.model = Some(part.text()?.to_owned());
            }
            name if name.eq_ignore_ascii_case("model") => {
                return Err(Failure::invalid("body.model", "expected once, in lower case"));
            }
            _ if part.is_file => {
                asked.media += 1;
                asked.file_bytes += part.content.len() as u64;
            }
            "n" => asked.copies = asked.copies.max(part.text()?.trim().parse().unwrap_or(1)),
            _ => asked.text_bytes += part.content.len() as u64,
        }
    }
    Ok(asked)
}
