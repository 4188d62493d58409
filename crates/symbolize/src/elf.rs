//! An ELF file and its sections, decompressed where they need it.

use std::io::Read;
use std::path::{Path, PathBuf};

use gimli::{LittleEndian, Reader as _};
use object::read::elf::ElfFile64;
use object::{CompressionFormat, Object, ObjectSection};

use crate::Bytes;

/// A part of a file that keeps the file alive.
pub type Reader = gimli::EndianReader<LittleEndian, Bytes>;

/// The headers of an ELF file.
pub type Headers<'file> = ElfFile64<'file, object::LittleEndian>;

/// A mapped ELF file.
#[derive(Clone)]
pub struct Elf {
    pub path: PathBuf,
    pub bytes: Bytes,
}

impl Elf {
    /// Maps `path` if it is a 64-bit little-endian ELF file.
    pub fn open(path: &Path) -> Option<Self> {
        let elf = Self {
            path: path.to_owned(),
            bytes: Bytes::map(path)?,
        };
        elf.headers()?;
        Some(elf)
    }

    pub fn headers(&self) -> Option<Headers<'_>> {
        Headers::parse(&*self.bytes).ok()
    }

    pub fn build_id(&self) -> Option<&[u8]> {
        self.headers()?.build_id().ok()?
    }

    pub fn has_dwarf(&self) -> bool {
        self.headers().is_some_and(|headers| {
            [".debug_info", ".zdebug_info"].iter().any(|name| {
                let section = headers.section_by_name(name);
                section.is_some_and(|section| section.file_range().is_some())
            })
        })
    }

    pub fn section_address(&self, name: &str) -> Option<u64> {
        Some(self.headers()?.section_by_name(name)?.address())
    }

    /// The contents of a section, which are empty if it is absent or damaged.
    pub fn section(&self, name: Option<&str>) -> Reader {
        name.and_then(|name| self.find_section(name))
            .unwrap_or_else(|| Reader::new(Vec::new().into(), LittleEndian))
    }

    fn find_section(&self, name: &str) -> Option<Reader> {
        let headers = self.headers()?;
        let section = headers
            .section_by_name(name)
            .or_else(|| headers.section_by_name(&format!(".z{}", name.strip_prefix('.')?)))?;
        let range = section.compressed_file_range().ok()?;
        let mut stored = Reader::new(self.bytes.clone(), LittleEndian);
        stored.skip(range.offset.try_into().ok()?).ok()?;
        stored
            .truncate(range.compressed_size.try_into().ok()?)
            .ok()?;
        if range.format == CompressionFormat::None {
            return Some(stored);
        }
        let size = range.uncompressed_size.try_into().ok()?;
        let plain = decompress(range.format, stored.bytes(), size)?;
        Some(Reader::new(plain.into(), LittleEndian))
    }
}

fn decompress(format: CompressionFormat, mut packed: &[u8], size: usize) -> Option<Vec<u8>> {
    // `size` comes from the file, so it bounds the output but memory is taken only as it fills.
    let plain = match format {
        CompressionFormat::Zlib => {
            miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(packed, size).ok()?
        }
        CompressionFormat::Zstandard => {
            // Linkers that compress in parallel write several frames in a row.
            let mut plain = Vec::new();
            while plain.len() < size {
                let frame = ruzstd::decoding::StreamingDecoder::new(&mut packed).ok()?;
                let missing = (size - plain.len()) as u64;
                frame.take(missing).read_to_end(&mut plain).ok()?;
            }
            plain
        }
        _ => return None,
    };
    (plain.len() == size).then_some(plain)
}

/// Whether rustc compiled any part of `module`, which it says in the section `.comment`.
pub fn has_rust_code(module: &crate::Module) -> bool {
    const MARK: &[u8] = b"rustc version";
    Elf::open(module.file()).is_some_and(|elf| {
        let comment = elf.section(Some(".comment"));
        comment.bytes().windows(MARK.len()).any(|text| text == MARK)
    })
}
