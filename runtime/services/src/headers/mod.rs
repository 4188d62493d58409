//! Recognises the synchronisation that oneTBB and Qt have in their headers.
//!
//! That code is compiled into the program, so its atomic operations are seen. But only debug
//! information tells that they are a lock's, or test the count of implicitly shared data. It is read
//! only in a process that has loaded one of these libraries.

mod frames;
mod calls;

pub(crate) use calls::{Headers, Posting, Words, read_word};
pub(crate) use frames::{KNOWN, Purpose};
