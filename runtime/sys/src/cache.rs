//! A direct-mapped cache, in which one thread keeps the answers of a table that all threads share.

/// Spreads the differences between numbers over the high bits. The factor is 2^64 over the golden
/// ratio.
#[inline(always)]
pub const fn scatter(bits: u64) -> u64 {
    bits.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// A key of a [`Cache`]. The default one is never asked for.
pub trait Key: Copy + Default + Eq {
    /// Bits that tell most keys apart.
    fn bits(self) -> u64;
}

impl Key for usize {
    #[inline(always)]
    fn bits(self) -> u64 {
        self as u64
    }
}

/// Each key has one place. It grows while it keeps missing, up to `MOST` entries.
#[derive(Default)]
pub struct Cache<K, V, const MOST: usize> {
    /// Empty, or a power of two long.
    entries: Box<[(K, V)]>,
    misses: usize,
}

impl<K: Key, V: Copy + Default, const MOST: usize> Cache<K, V, MOST> {
    #[inline(always)]
    fn index(&self, key: K) -> usize {
        (scatter(key.bits()) >> 40) as usize & self.entries.len().wrapping_sub(1)
    }

    /// What `ask` gives for `key`.
    #[inline(always)]
    pub fn get(&mut self, key: K, ask: fn(K) -> V) -> V {
        match self.entries.get(self.index(key)) {
            Some(&(known, answer)) if known == key => answer,
            _ => self.fetch(key, ask),
        }
    }

    #[cold]
    #[inline(never)]
    fn fetch(&mut self, key: K, ask: fn(K) -> V) -> V {
        self.misses += 1;
        if self.misses > self.entries.len() && self.entries.len() < MOST {
            self.entries = vec![Default::default(); (4 * self.entries.len()).max(64)].into();
            self.misses = 0;
        }
        let answer = ask(key);
        self.entries[self.index(key)] = (key, answer);
        answer
    }
}
