//! ThreadSanitizer's public interface: what programs call by hand, and define for the runtime.

pub(crate) mod hooks;
