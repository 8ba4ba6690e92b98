//! Decompressing a copy of a body for a scanner. The caller gets the original bytes.

use std::io::{self, Write};

use http::HeaderValue;

/// What one piece of the body may expand to, so that no response can stall the worker.
const EXPANSION_BYTES_MAX: usize = 64 * 1024 * 1024;
/// The 8 MiB that RFC 9659 allows over HTTP.
const ZSTD_WINDOW_LOG_MAX: u32 = 23;
const CODINGS: [&str; 6] = ["identity", "gzip", "x-gzip", "deflate", "br", "zstd"];

/// Reads a body that comes in pieces.
pub trait Scan {
    fn feed(&mut self, bytes: &[u8]);
}

pub struct Decoder<S: Scan> {
    coding: Coding<S>,
    /// The bytes that came in an unknown coding, or since a known one broke.
    unread: Option<u64>,
}

enum Coding<S: Scan> {
    Identity(Box<Sink<S>>),
    Gzip(Box<flate2::write::MultiGzDecoder<Sink<S>>>),
    Deflate(Box<flate2::write::ZlibDecoder<Sink<S>>>),
    Brotli(Box<brotli_decompressor::DecompressorWriter<Sink<S>>>),
    Zstd(Box<zstd::stream::write::Decoder<'static, Sink<S>>>),
}

struct Sink<S> {
    scanner: S,
    room: usize,
}

/// Whether a member of `Accept-Encoding`, such as `gzip;q=0.5`, names a coding that can be read.
pub fn is_known(accepted: &[u8]) -> bool {
    let coding = accepted.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii();
    CODINGS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(coding))
}

impl<S: Scan> Decoder<S> {
    pub fn new(content_encoding: Option<&HeaderValue>, scanner: impl Fn() -> S) -> Self {
        let sink = || Sink { scanner: scanner(), room: 0 };
        let name = content_encoding.map(|name| name.as_bytes().trim_ascii().to_ascii_lowercase());
        let coding = match name.as_deref() {
            None | Some(b"" | b"identity") => Some(Coding::Identity(sink().into())),
            Some(b"gzip" | b"x-gzip") => {
                Some(Coding::Gzip(flate2::write::MultiGzDecoder::new(sink()).into()))
            }
            Some(b"deflate") => {
                Some(Coding::Deflate(flate2::write::ZlibDecoder::new(sink()).into()))
            }
            Some(b"br") => Some(Coding::Brotli(
                brotli_decompressor::DecompressorWriter::new(sink(), 8192).into(),
            )),
            Some(b"zstd") => zstd_coding(sink()).ok(),
            Some(_) => None,
        };
        match coding {
            Some(coding) => Self { coding, unread: None },
            None => Self { coding: Coding::Identity(sink().into()), unread: Some(0) },
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        fn through<S, W: Write>(
            decoder: &mut W,
            sink: fn(&mut W) -> &mut Sink<S>,
            bytes: &[u8],
        ) -> io::Result<()> {
            sink(decoder).room = EXPANSION_BYTES_MAX;
            decoder.write_all(bytes).and_then(|()| decoder.flush())
        }
        if let Some(unread) = &mut self.unread {
            return *unread += bytes.len() as u64;
        }
        let decoded = match &mut self.coding {
            Coding::Identity(sink) => return sink.scanner.feed(bytes),
            Coding::Gzip(decoder) => through(&mut **decoder, |it| it.get_mut(), bytes),
            Coding::Deflate(decoder) => through(&mut **decoder, |it| it.get_mut(), bytes),
            Coding::Brotli(decoder) => through(&mut **decoder, |it| it.get_mut(), bytes),
            Coding::Zstd(decoder) => through(&mut **decoder, |it| it.get_mut(), bytes),
        };
        if decoded.is_err() {
            self.unread = Some(bytes.len() as u64);
        }
    }

    pub fn scanner(&self) -> &S {
        match &self.coding {
            Coding::Identity(sink) => &sink.scanner,
            Coding::Gzip(decoder) => &decoder.get_ref().scanner,
            Coding::Deflate(decoder) => &decoder.get_ref().scanner,
            Coding::Brotli(decoder) => &decoder.get_ref().scanner,
            Coding::Zstd(decoder) => &decoder.get_ref().scanner,
        }
    }

    /// `None` while all of the body has been read.
    pub fn unread_bytes(&self) -> Option<u64> {
        self.unread
    }
}

fn zstd_coding<S: Scan>(sink: Sink<S>) -> io::Result<Coding<S>> {
    let mut decoder = zstd::stream::write::Decoder::new(sink)?;
    decoder.window_log_max(ZSTD_WINDOW_LOG_MAX)?;
    Ok(Coding::Zstd(decoder.into()))
}

impl<S: Scan> Write for Sink<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room = self.room.checked_sub(bytes.len()).ok_or(io::ErrorKind::FileTooLarge)?;
        self.scanner.feed(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
