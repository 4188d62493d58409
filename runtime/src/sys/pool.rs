//! Records that are reused and never freed, with a few kept by each thread.

use super::lock::Mutex;

/// How many records move between a thread and the pool at a time.
const BATCH: usize = 32;

pub(crate) type Pool<T> = Mutex<Vec<&'static T>>;

/// One thread's share of a pool.
pub(crate) struct Stash<T: 'static> {
    pool: &'static Pool<T>,
    spare: Vec<&'static T>,
}

impl<T: Default> Stash<T> {
    pub(crate) const fn new(pool: &'static Pool<T>) -> Self {
        let spare = Vec::new();
        Self { pool, spare }
    }

    #[inline]
    pub(crate) fn take(&mut self) -> &'static T {
        loop {
            match self.spare.pop() {
                Some(record) => return record,
                None => self.refill(),
            }
        }
    }

    #[inline]
    pub(crate) fn put(&mut self, record: &'static T) {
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

impl<T> Drop for Stash<T> {
    fn drop(&mut self) {
        if !self.spare.is_empty() {
            self.pool.lock().append(&mut self.spare);
        }
    }
}
