//! Records that are reused and never freed, with a few kept by each thread.

use crate::lock::Mutex;
use crate::rank::Rank;

/// How many records move between a thread and the pool at a time.
const BATCH: usize = 32;

/// The free records that all threads share.
pub type Pool<T, const RANK: Rank> = Mutex<Vec<&'static T>, RANK>;

/// One thread's share of a pool.
pub struct FreeList<T: 'static, const RANK: Rank> {
    pool: &'static Pool<T, RANK>,
    spare: Vec<&'static T>,
}

impl<T: Default, const RANK: Rank> FreeList<T, RANK> {
    pub const fn new(pool: &'static Pool<T, RANK>) -> Self {
        let spare = Vec::new();
        Self { pool, spare }
    }

    #[inline]
    pub fn take(&mut self) -> &'static T {
        loop {
            match self.spare.pop() {
                Some(record) => return record,
                None => self.refill(),
            }
        }
    }

    #[inline]
    pub fn put(&mut self, record: &'static T) {
        self.spare.push(record);
        if self.spare.len() > 4 * BATCH {
            self.pool.lock().extend(self.spare.drain(..2 * BATCH));
        }
    }

    #[cold]
    fn refill(&mut self) {
        let mut pool = self.pool.lock();
        let keep = pool.len().saturating_sub(BATCH);
        self.spare.extend(pool.drain(keep..));
        if self.spare.is_empty() {
            let fresh: Box<[T]> = (0..BATCH).map(|_| T::default()).collect();
            self.spare.extend(Box::leak(fresh).iter().rev());
        }
    }
}

impl<T, const RANK: Rank> Drop for FreeList<T, RANK> {
    fn drop(&mut self) {
        if !self.spare.is_empty() {
            self.pool.lock().append(&mut self.spare);
        }
    }
}
