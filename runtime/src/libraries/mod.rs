//! Wrappers for the functions of prebuilt libraries, in a table for each library.

use racewarden_services::known::{self, Library};
use racewarden_services::{binding, entry};

#[macro_use]
mod table;
#[allow(dead_code, reason = "it serves tables of every kind")]
mod call;
#[allow(dead_code, reason = "it serves tables of every kind")]
mod callback;
mod named;

mod boost_thread;
mod glib;
mod openmp;
mod urcu;
mod uring;
mod abseil;
mod qt;
mod tbb;

static LIBRARIES: &[&Library] = &[
    // One line for each table.
    &boost_thread::BOOST_THREAD,
    &glib::atomics::ATOMICS,
    &glib::containers::CONTAINERS,
    &glib::locks::LOCKS,
    &glib::memory::ALLOCATORS,
    &glib::memory::SLICES,
    &glib::objects::CANCELLATION,
    &glib::objects::OBJECTS,
    &glib::once::ONCE,
    &glib::queues::QUEUES,
    &glib::threads::THREADS,
    &openmp::locks::LOCKS,
    &openmp::tasks::TASKS,
    &openmp::teams::TEAMS,
    &urcu::URCU,
    &urcu::URCU_STRUCTURES,
    &uring::URING,
    &abseil::ABSEIL,
    &abseil::ABSEIL_ONCE,
    &abseil::ABSEIL_SHARED_DATA,
    &qt::QT_MODULES,
    &qt::QT_LOCKS,
    &qt::QT_WAITS,
    &qt::QT_THREADS,
    &qt::QT_EVENTS,
    &qt::QT_FUTURES,
    &qt::QT_FUTURE_STATES,
    &qt::QT_CONCURRENT,
    &qt::QT_STRINGS,
    &qt::QT5_VALUES,
    &qt::QT5_CONTAINERS,
    &qt::QT6_VALUES,
    &tbb::TBB_TASKS,
    &tbb::TBB_LOCKS,
    &tbb::TBB_ALLOCATORS,
    &tbb::TBB_MALLOC,
];

/// Binds the libraries that the process starts with, before their constructors run.
pub(crate) fn start() {
    known::declare(LIBRARIES);
    entry::try_with(|_| {
        named::start();
        binding::catch_up();
    });
}
