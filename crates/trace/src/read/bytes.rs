//! The bytes of a trace, with gzip and the wider encodings of text taken off.

use std::cell::Cell;
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

use flate2::read::MultiGzDecoder;
use racewarden_report::saved::Encoding;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// How much is asked of the source at a time.
const READ_BYTES: usize = 64 << 10;

/// A buffered source that can be looked ahead in.
pub(super) struct Input<'a> {
    source: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    has_ended: bool,
    /// How many bytes have been consumed.
    pub offset: u64,
    /// Whether a compressed stream has stopped short.
    is_cut: Rc<Cell<bool>>,
}

impl<'a> Input<'a> {
    pub(super) fn new(source: impl Read + 'a) -> io::Result<Self> {
        let mut input = Self::over(source, Rc::default());
        if !input.peek(GZIP_MAGIC.len())?.starts_with(&GZIP_MAGIC) {
            return Ok(input);
        }
        let is_cut = Rc::clone(&input.is_cut);
        let gzip = Gzip(MultiGzDecoder::new(input), Rc::clone(&is_cut));
        Ok(Self::over(gzip, is_cut))
    }

    fn over(source: impl Read + 'a, is_cut: Rc<Cell<bool>>) -> Self {
        Self {
            source: Box::new(source),
            buffer: Vec::new(),
            start: 0,
            end: 0,
            has_ended: false,
            offset: 0,
            is_cut,
        }
    }

    pub(super) fn into_utf8(mut self) -> io::Result<Self> {
        let is_cut = Rc::clone(&self.is_cut);
        Ok(match Encoding::of(self.peek(4)?) {
            Encoding::Utf8 => self,
            encoding => Self::over(Transcoder(self, encoding), is_cut),
        })
    }

    pub(super) fn is_cut(&self) -> bool {
        self.is_cut.get()
    }

    /// The bytes that have been read and not consumed.
    #[inline(always)]
    pub(super) fn ready(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// The next `len` bytes, or all that there are.
    pub(super) fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        self.want(len)?;
        Ok(&self.ready()[..len.min(self.end - self.start)])
    }

    /// Reads until `len` bytes are ready, and tells whether there were that many.
    pub(super) fn want(&mut self, len: usize) -> io::Result<bool> {
        while self.end - self.start < len && !self.has_ended {
            if self.start > 0 {
                self.buffer.copy_within(self.start..self.end, 0);
                (self.start, self.end) = (0, self.end - self.start);
            }
            if self.buffer.len() < self.end + READ_BYTES {
                self.buffer.resize(self.end + READ_BYTES, 0);
            }
            match self.source.read(&mut self.buffer[self.end..][..READ_BYTES]) {
                Ok(0) => self.has_ended = true,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.end - self.start >= len)
    }

    /// Consumes bytes that are ready, and gives them.
    #[inline(always)]
    pub(super) fn consume(&mut self, len: usize) -> &[u8] {
        self.start += len;
        self.offset += len as u64;
        &self.buffer[self.start - len..self.start]
    }
}

impl Read for Input<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.want(1)?;
        let len = self.ready().len().min(into.len());
        into[..len].copy_from_slice(self.consume(len));
        Ok(len)
    }
}

/// Gives all that a stream holds, even if it stops short.
struct Gzip<'a>(MultiGzDecoder<Input<'a>>, Rc<Cell<bool>>);

impl Read for Gzip<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).or_else(|error| match error.kind() {
            ErrorKind::UnexpectedEof => {
                self.1.set(true);
                Ok(0)
            }
            kind => Err(io::Error::new(kind, format!("cannot decompress: {error}"))),
        })
    }
}

/// Gives UTF-16 or UTF-32 as UTF-8. It is read [`READ_BYTES`] at a time.
struct Transcoder<'a>(Input<'a>, Encoding);

impl Read for Transcoder<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        // Text grows by half at most.
        let most = into.len() / 2;
        let bytes = self.0.peek(most)?;
        let len = match bytes.len() == most {
            true => self.1.whole_characters(bytes),
            false => bytes.len(),
        };
        let text = self.1.decode(self.0.consume(len));
        into[..text.len()].copy_from_slice(text.as_bytes());
        Ok(text.len())
    }
}

/// Whether a file that starts with these bytes is text. A binary header has zeros in it.
pub(super) fn is_text(start: &[u8]) -> bool {
    const ESCAPE: char = '\u{1b}';
    const END_OF_FILE: char = '\u{1a}';
    let is_binary = |it: char| {
        it.is_ascii_control() && !it.is_ascii_whitespace() && !matches!(it, ESCAPE | END_OF_FILE)
    };
    let text = Encoding::of(start).decode(start);
    // A RapidBin file that is cut inside its header can look like one wide character.
    !text.contains(is_binary) && (start.len() > 3 || !start.contains(&0))
}
