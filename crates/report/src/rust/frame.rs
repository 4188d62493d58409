//! Tests on the function name of a frame that may have none.

use crate::Frame;

pub fn function(frame: &Frame) -> &str {
    frame.function.as_deref().unwrap_or("")
}

pub fn starts_with(frame: &Frame, prefix: &str) -> bool {
    function(frame).starts_with(prefix)
}
