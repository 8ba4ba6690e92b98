//! The canonical JSON that a signature may cover: compact, keys sorted, and ASCII only, as Python's
//! `json.dumps(sort_keys=True, separators=(",", ":"))` writes it. Numbers stay as they were sent.

use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::base::json::Members;

/// Each level parses what lies below it again, so depth bounds the work as well as the stack.
const DEPTH_MAX: usize = 32;

/// `None` for what is not JSON, or repeats a key and so means different things to different readers.
pub fn hash(body: &[u8]) -> Option<[u8; 32]> {
    let mut hasher = Sha256::new();
    write(serde_json::from_slice(body).ok()?, DEPTH_MAX, &mut hasher)?;
    Some(hasher.finalize().into())
}

fn write(value: &RawValue, depth_left: usize, out: &mut Sha256) -> Option<()> {
    let text = value.get();
    match text.bytes().next()? {
        b'{' => {
            let Members(mut members) = serde_json::from_str(text).ok()?;
            members.sort_by(|a, b| a.0.cmp(&b.0));
            members.windows(2).all(|pair| pair[0].0 != pair[1].0).then_some(())?;
            out.update("{");
            for (position, (name, member)) in members.iter().enumerate() {
                out.update(if position > 0 { "," } else { "" });
                write_string(name, out)?;
                out.update(":");
                write(member, depth_left.checked_sub(1)?, out)?;
            }
            out.update("}");
        }
        b'[' => {
            out.update("[");
            for (position, item) in
                serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().enumerate()
            {
                out.update(if position > 0 { "," } else { "" });
                write(item, depth_left.checked_sub(1)?, out)?;
            }
            out.update("]");
        }
        b'"' => write_string(&serde_json::from_str::<String>(text).ok()?, out)?,
        _ => out.update(text),
    }
    Some(())
}

fn write_string(text: &str, out: &mut Sha256) -> Option<()> {
    let quoted = serde_json::to_string(text).ok()?;
    for run in quoted.split_inclusive(|c| c > '~') {
        match run.chars().next_back().filter(|&c| c > '~') {
            None => out.update(run),
            Some(wide) => {
                out.update(&run[..run.len() - wide.len_utf8()]);
                wide.encode_utf16(&mut [0; 2])
                    .iter()
                    .for_each(|unit| out.update(format!("\\u{unit:04x}")));
            }
        }
    }
    Some(())
}
