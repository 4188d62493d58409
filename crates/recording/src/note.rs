//! What a trace holds besides its events. A note is the same JSON in a recording and in JSON Lines.

use racewarden_report::suppress::Rule;
use racewarden_report::{Finding, Frame};
use serde::{Deserialize, Serialize};

/// Names, and what no analysis of the events could find out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Note {
    /// An instruction, with its inlined frames. Ids count from 1.
    Code { id: u32, frames: Vec<Frame> },
    /// The stack of `code` called from the stack `caller`, or from nowhere if that is 0. Ids count
    /// from 1.
    Stack { id: u32, code: u32, caller: u32 },
    /// A file is mapped, in place of whatever was there.
    Module {
        path: String,
        address: u64,
        size: u64,
        bias: u64,
        /// The GNU build id in hexadecimal, which tells whether the file at `path` is still that one.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        build_id: Option<String>,
    },
    /// A variable of the module that is mapped there.
    Global {
        name: String,
        address: u64,
        size: u64,
    },
    /// What reports call a thread from here on.
    ThreadName { thread: String, name: String },
    /// The analyses that the run had.
    Analyses { lockset: bool, lock_order: String },
    /// The suppressions that the process found in its environment and its code.
    Suppressions { rules: Vec<Rule> },
    /// A finding that does not follow from the events.
    Finding { finding: Box<Finding> },
    /// Something that the run could not check.
    Warning { message: String },
    /// The trace was converted from one that ends early.
    Truncated,
}

impl Note {
    /// The `op` of each.
    pub const OPS: [&str; 10] = [
        "code",
        "stack",
        "module",
        "global",
        "thread_name",
        "analyses",
        "suppressions",
        "finding",
        "warning",
        "truncated",
    ];

    /// What notes and JSON Lines call the recorded thread with this number.
    pub fn thread_key(number: u64) -> String {
        match number {
            0 => "main".into(),
            _ => format!("T{number}"),
        }
    }
}
