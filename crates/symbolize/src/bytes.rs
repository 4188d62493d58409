//! File contents that parsers can share without borrowing.

use std::fmt;
use std::fs::File;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use memmap2::Mmap;

/// A mapped file or a decompressed section. Clones share the bytes.
#[derive(Clone)]
pub struct Bytes(Arc<Storage>);

enum Storage {
    Mapped(Mmap),
    Owned(Vec<u8>),
}

impl Bytes {
    /// Maps a regular file. Anything else gives `None`: the path may come from debug information,
    /// and opening a pipe or a device could block.
    pub fn map(path: &Path) -> Option<Self> {
        if !path.metadata().ok()?.is_file() {
            return None;
        }
        let file = File::open(path).ok()?;
        // SAFETY: the mapping is read-only, and sound while nobody rewrites the file in place.
        // Linkers replace their output by a new file, and the loader relies on the same.
        let map = unsafe { Mmap::map(&file) }.ok()?;
        Some(Self(Arc::new(Storage::Mapped(map))))
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Storage::Owned(bytes)))
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &*self.0 {
            Storage::Mapped(map) => map,
            Storage::Owned(bytes) => bytes,
        }
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Bytes({} long)", self.len())
    }
}

// SAFETY: the bytes lie behind an `Arc` and are never changed, so moving a `Bytes` leaves them put.
unsafe impl gimli::StableDeref for Bytes {}
// SAFETY: a clone holds the same `Arc`, and so gives the same bytes at the same address.
unsafe impl gimli::CloneStableDeref for Bytes {}
