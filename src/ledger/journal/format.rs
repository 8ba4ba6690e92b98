//! The bytes of a journal segment: a header, then records of length, checksum and charge.

use std::io;

use crate::ledger::Charge;

/// Names the format and its version.
pub const HEADER: &[u8; 8] = b"TOLLJNL1";
const FRAME_BYTES: usize = 8;
/// Far above any real record, so that a torn length cannot ask for the whole disk.
pub const RECORD_BYTES_MAX: usize = 256 * 1024;

pub fn encode(charge: &Charge<'_>, buffer: &mut Vec<u8>) -> io::Result<()> {
    let start = buffer.len();
    buffer.extend([0; FRAME_BYTES]);
    let written = postcard::to_io(charge, &mut *buffer).map(drop);
    let payload = &buffer[start + FRAME_BYTES..];
    if written.is_err() || payload.len() + FRAME_BYTES > RECORD_BYTES_MAX {
        buffer.truncate(start);
        return Err(io::Error::other("the charge does not fit in a journal record"));
    }
    let (length, checksum) = (payload.len() as u32, crc32fast::hash(payload));
    buffer[start..start + 4].copy_from_slice(&length.to_le_bytes());
    buffer[start + 4..start + FRAME_BYTES].copy_from_slice(&checksum.to_le_bytes());
    Ok(())
}

/// The whole, intact records at the start of `bytes`, and how many bytes they take.
pub fn decode(bytes: &[u8]) -> (Vec<Charge<'_>>, usize) {
    let mut charges = Vec::new();
    let mut rest = bytes;
    while let Some((charge, after)) = decode_one(rest) {
        charges.push(charge);
        rest = after;
    }
    (charges, bytes.len() - rest.len())
}

/// Whether an intact record follows the broken one at the start of `bytes`. A torn tail has none.
pub fn has_later_record(bytes: &[u8]) -> bool {
    (1..bytes.len()).any(|skip| decode_one(&bytes[skip..]).is_some())
}

fn decode_one(bytes: &[u8]) -> Option<(Charge<'_>, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if payload.len() > RECORD_BYTES_MAX || crc32fast::hash(payload) != u32::from_le_bytes(*checksum)
    {
        return None;
    }
    Some((postcard::from_bytes(payload).ok()?, rest))
}
