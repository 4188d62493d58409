//! GLib, GObject and GIO.
//!
//! They call their own exported functions without the loader, so most tables here wrap those direct calls
//! too. A lock inside one of their objects, such as a main context, is then seen, and orders whatever
//! passes through that object. They block through the C library's `syscall`.

pub(super) mod atomics;
pub(super) mod containers;
pub(super) mod locks;
pub(super) mod memory;
pub(super) mod objects;
pub(super) mod once;
pub(super) mod queues;
pub(super) mod threads;

use super::call::Wrapped;

/// The second of each is how Python's wheels rename it.
const GLIB: [&str; 2] = ["libglib-2.0.", "libglib-2-"];
const GOBJECT: [&str; 2] = ["libgobject-2.0.", "libgobject-2-"];
const GIO: [&str; 2] = ["libgio-2.0.", "libgio-2-"];

type Word = usize;

/// `gboolean`.
type Flag = std::ffi::c_int;
