//! The rules of race detection, with no I/O.
