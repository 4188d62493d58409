//! What a trace may ask for. `docs/traces.md` lists these.

/// The bytes of one line of text.
pub const LINE_BYTES: usize = 1 << 20;

/// The threads that have started and have not been joined. Their clocks take room in proportion to
/// the square of this.
pub const LIVE_THREADS: usize = 1 << 14;

/// The threads of a whole trace.
pub const THREADS: usize = 1 << 24;

/// The capacity of a channel, and the parties of a barrier.
pub const CAPACITY: u64 = 1 << 24;

/// The bytes of a heap block or a mapping.
pub const REGION_BYTES: u64 = 1 << 47;

/// The findings of one kind that are kept, unless the options say otherwise.
pub const FINDINGS: usize = 1000;
