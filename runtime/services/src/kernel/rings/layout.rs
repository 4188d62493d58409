//! The memory that a program shares with the kernel for one io_uring (see `linux/io_uring.h`).

use std::sync::atomic::{AtomicU32, Ordering};

pub(super) const SETUP_SQE128: u32 = 1 << 10;
pub(super) const SETUP_CQE32: u32 = 1 << 11;
pub(super) const SETUP_NO_MMAP: u32 = 1 << 14;
pub(super) const SETUP_NO_SQARRAY: u32 = 1 << 16;
/// The flags from here on give entries of mixed sizes, or are not known.
pub(super) const FIRST_UNKNOWN_SETUP: u32 = 1 << 18;

/// `struct io_sqring_offsets` or `struct io_cqring_offsets`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Offsets {
    pub head: u32,
    pub tail: u32,
    /// The fourth is where the completions are, and the fifth where the submissions' indices are.
    pub others: [u32; 6],
    pub user_address: u64,
}

/// `struct io_uring_params`, as the kernel has filled it in.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Parameters {
    pub(super) requests: u32,
    pub(super) completions: u32,
    pub flags: u32,
    polling: [u32; 2],
    features: u32,
    unused: [u32; 4],
    pub(super) submission: Offsets,
    pub(super) completion: Offsets,
}

impl Parameters {
    /// Whether one mapping has both queues, as it does since Linux 5.4.
    pub(super) fn has_single_mapping(&self) -> bool {
        self.features & 1 != 0
    }
}

/// The start of `struct io_uring_sqe`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Request {
    pub opcode: u8,
    pub flags: u8,
    priority: u16,
    pub descriptor: i32,
    pub offset: u64,
    pub address: u64,
    pub len: u32,
    pub operation_flags: u32,
    pub user_data: u64,
    buffer_and_personality: u32,
    /// The source of a splice, or one more than the index of a registered file to make or close.
    pub other_file: i32,
}

/// The start of `struct io_uring_cqe`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Completion {
    pub user_data: u64,
    pub result: i32,
    pub flags: u32,
}

/// One of the two queues. An address is 0 until its memory has been mapped.
#[derive(Clone, Copy, Default)]
pub struct Queue {
    pub head: usize,
    pub tail: usize,
    pub entries: usize,
    /// How many entries there are, which is a power of two.
    pub len: u32,
}

/// Where a ring's parts are.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    /// The flags of its set-up.
    pub flags: u32,
    pub requests: Queue,
    /// The indices of the submitted requests, or 0 if those are submitted in order.
    pub indices: usize,
    pub completions: Queue,
}

impl Queue {
    pub(super) fn is_mapped(&self) -> bool {
        self.tail != 0 && self.entries != 0
    }

    /// Its head and its tail.
    ///
    /// # Safety
    ///
    /// The queue is mapped.
    pub(super) unsafe fn ends(&self) -> [u32; 2] {
        // SAFETY: the caller's promise. The kernel reaches these words atomically too.
        [self.head, self.tail]
            .map(|end| unsafe { AtomicU32::from_ptr(end as *mut u32) }.load(Ordering::Acquire))
    }

    /// The positions from `first` up to `end`, or as many of the last ones as the queue holds.
    pub(super) fn positions(self, first: u32, end: u32) -> impl Iterator<Item = u32> {
        let count = (end.wrapping_sub(first) as i32).max(0) as u32;
        (1..=count.min(self.len))
            .rev()
            .map(move |back| end.wrapping_sub(back))
    }

    /// # Safety
    ///
    /// `start` is that of as many entries as the queue has, which are `size` bytes each and begin with a `T`.
    unsafe fn read<T>(&self, start: usize, size: usize, position: u32) -> T {
        // SAFETY: the caller's promise.
        unsafe { ((start + (position % self.len) as usize * size) as *const T).read_volatile() }
    }
}

impl Layout {
    pub fn request_bytes(&self) -> usize {
        64 << u32::from(self.flags & SETUP_SQE128 != 0)
    }

    /// # Safety
    ///
    /// The queue of requests is mapped.
    pub(super) unsafe fn request(&self, position: u32) -> Request {
        let queue = &self.requests;
        // SAFETY: the caller's promise.
        unsafe {
            let index = match self.indices {
                0 => position,
                indices => queue.read(indices, size_of::<u32>(), position),
            };
            queue.read(queue.entries, self.request_bytes(), index)
        }
    }

    /// # Safety
    ///
    /// The queue of completions is mapped.
    pub(super) unsafe fn completion(&self, position: u32) -> Completion {
        let (queue, size) = (
            &self.completions,
            16 << u32::from(self.flags & SETUP_CQE32 != 0),
        );
        // SAFETY: the caller's promise.
        unsafe { queue.read(queue.entries, size, position) }
    }

    /// The memory with the requests' head and tail has been mapped at `start`.
    pub(super) fn place_requests(
        &mut self,
        Parameters { submission, .. }: &Parameters,
        start: usize,
    ) {
        self.requests.head = start + submission.head as usize;
        self.requests.tail = start + submission.tail as usize;
        if self.flags & SETUP_NO_SQARRAY == 0 {
            self.indices = start + submission.others[4] as usize;
        }
    }

    /// The queue of completions has been mapped at `start`.
    pub(super) fn place_completions(
        &mut self,
        Parameters { completion, .. }: &Parameters,
        start: usize,
    ) {
        self.completions.head = start + completion.head as usize;
        self.completions.tail = start + completion.tail as usize;
        self.completions.entries = start + completion.others[3] as usize;
    }
}
