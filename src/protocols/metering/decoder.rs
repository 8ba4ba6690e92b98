//! Decompressing a copy of the body for the scanner. The caller gets the original bytes.

use std::io::{self, Write};

use http::HeaderValue;

use super::scanner::Scanner;
use super::seen::Seen;

/// What one piece of the body may expand to, so that no response can stall the worker.
const EXPANSION_BYTES_MAX: usize = 64 * 1024 * 1024;
/// The 8 MiB that RFC 9659 allows over HTTP.
const ZSTD_WINDOW_LOG_MAX: u32 = 23;

#[derive(Default)]
pub struct Sink {
    scanner: Scanner,
    room: usize,
}

pub enum Decoder {
    Identity(Box<Sink>),
    Gzip(Box<flate2::write::MultiGzDecoder<Sink>>),
    Deflate(Box<flate2::write::ZlibDecoder<Sink>>),
    Brotli(Box<brotli_decompressor::DecompressorWriter<Sink>>),
    Zstd(Box<zstd::stream::write::Decoder<'static, Sink>>),
    /// An unknown or broken encoding: what was seen until then, and the bytes that came after.
    Opaque(Box<Seen>, u64),
}

impl Decoder {
    pub fn new(content_encoding: Option<&HeaderValue>) -> Self {
        let (sink, opaque) = (Sink::default(), || Self::Opaque(Box::default(), 0));
        match content_encoding
            .map(|name| name.as_bytes().trim_ascii().to_ascii_lowercase())
            .as_deref()
        {
            _ if crate::base::media::is_identity(content_encoding) => Self::Identity(sink.into()),
            Some(b"gzip" | b"x-gzip") => {
                Self::Gzip(flate2::write::MultiGzDecoder::new(sink).into())
            }
            Some(b"deflate") => Self::Deflate(flate2::write::ZlibDecoder::new(sink).into()),
            Some(b"br") => {
                Self::Brotli(brotli_decompressor::DecompressorWriter::new(sink, 8192).into())
            }
            Some(b"zstd") => zstd::stream::write::Decoder::new(sink)
                .and_then(|mut decoder| {
                    decoder.window_log_max(ZSTD_WINDOW_LOG_MAX).map(|()| Self::Zstd(decoder.into()))
                })
                .unwrap_or_else(|_| opaque()),
            _ => opaque(),
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        fn through<W: Write>(
            decoder: &mut W,
            sink: fn(&mut W) -> &mut Sink,
            bytes: &[u8],
        ) -> io::Result<()> {
            sink(decoder).room = EXPANSION_BYTES_MAX;
            decoder.write_all(bytes).and_then(|()| decoder.flush())
        }
        let decoded = match self {
            Self::Identity(sink) => return sink.scanner.feed(bytes),
            Self::Opaque(_, unread) => return *unread += bytes.len() as u64,
            Self::Gzip(decoder) => through(decoder, |it| it.get_mut(), bytes),
            Self::Deflate(decoder) => through(decoder, |it| it.get_mut(), bytes),
            Self::Brotli(decoder) => through(decoder, |it| it.get_mut(), bytes),
            Self::Zstd(decoder) => through(decoder, |it| it.get_mut(), bytes),
        };
        if decoded.is_err() {
            *self = Self::Opaque(self.seen().into(), bytes.len() as u64);
        }
    }

    pub fn seen(&self) -> Seen {
        match self {
            Self::Identity(sink) => sink.scanner.seen(),
            Self::Gzip(decoder) => decoder.get_ref().scanner.seen(),
            Self::Deflate(decoder) => decoder.get_ref().scanner.seen(),
            Self::Brotli(decoder) => decoder.get_ref().scanner.seen(),
            Self::Zstd(decoder) => decoder.get_ref().scanner.seen(),
            // A compressed byte is taken for a token, so that an odd encoding is no discount.
            Self::Opaque(seen, unread) => Seen {
                unreported_output: seen.unreported_output + unread,
                output_past_zeros: seen.output_past_zeros + unread,
                has_strange_usage: true,
                ..Seen::clone(seen)
            },
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room = self.room.checked_sub(bytes.len()).ok_or(io::ErrorKind::FileTooLarge)?;
        self.scanner.feed(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
