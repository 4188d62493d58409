//! The file: a header, and blocks of whole records, each compressed and checksummed.
//!
//! A block's checksum continues that of the one before, so a block that is lost or moved shows too.
//! A block with no records says that the process was ending. A file is complete if its last block is
//! such a one.

/// How a recording starts.
pub const MAGIC: [u8; 8] = *b"\x89RWTRACE";

/// The version of the format, which follows [`MAGIC`].
pub const VERSION: u32 = 1;

/// The length of the file's header, and of each block's.
pub const HEADER_BYTES: usize = 12;

/// The most bytes of records in one block.
pub const MOST_BYTES: usize = 16 << 20;

/// The file's header.
pub fn file_header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// The checksum of a file's blocks so far.
#[derive(Default)]
pub struct Chain(u32);

/// The start of a block.
pub struct Header {
    /// How many bytes follow.
    pub stored: usize,
    records: usize,
    checksum: u32,
}

impl Header {
    /// Reads one, and refuses lengths past the limit.
    pub fn parse(bytes: [u8; HEADER_BYTES]) -> Result<Self, String> {
        let field = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let (stored, records) = (field(0) as usize, field(1) as usize);
        if records > MOST_BYTES || stored > lz4_flex::block::get_maximum_output_size(MOST_BYTES) {
            let size = stored.max(records);
            return Err(format!(
                "a block declares {size} bytes, and the limit is {MOST_BYTES}"
            ));
        }
        Ok(Self {
            stored,
            records,
            checksum: field(2),
        })
    }
}

impl Chain {
    fn add(&mut self, stored: &[u8], records: usize) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.0);
        hasher.update(&(stored.len() as u32).to_le_bytes());
        hasher.update(&(records as u32).to_le_bytes());
        hasher.update(stored);
        self.0 = hasher.finalize();
        self.0
    }

    /// Appends the block of `records` to `file`.
    pub fn seal(&mut self, records: &[u8], file: &mut Vec<u8>) {
        let stored = lz4_flex::block::compress(records);
        let checksum = self.add(&stored, records.len());
        for field in [stored.len() as u32, records.len() as u32, checksum] {
            file.extend(field.to_le_bytes());
        }
        file.extend(stored);
    }

    /// Checks a block, and puts what it holds in `records`.
    pub fn open(
        &mut self,
        header: &Header,
        stored: &[u8],
        records: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        if self.add(stored, header.records) != header.checksum {
            return Err("the block's checksum is wrong, so the file is damaged");
        }
        records.resize(header.records, 0);
        match lz4_flex::block::decompress_into(stored, records) {
            Ok(len) if len == header.records => Ok(()),
            _ => Err("the block cannot be decompressed"),
        }
    }
}
