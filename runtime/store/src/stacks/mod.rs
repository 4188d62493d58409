//! Call stacks: the live one of each thread, and those that must outlast its history.

mod site;
mod calls;
mod depot;

pub use calls::{CallMark, CallStack};
pub use depot::{DEPOT, DepotCache, StackId};
pub use site::{InterceptorId, Site};
