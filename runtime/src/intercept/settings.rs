//! The environment and the locale. Each is one variable, which the functions that depend on it read and
//! those that change it write (POSIX, XSH "Thread-Safety"; C17 7.11.1.1).

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicU64;

use racewarden_detect::access;
use racewarden_detect::ignore::{self, Ignored};
use racewarden_services::state::Thread;
use racewarden_store::stacks::Site;

use super::table::{Effects, Text};

/// Stands for the locale of the threads that have none of their own. Reports show its name.
#[unsafe(export_name = "global_locale")]
static LOCALE: AtomicU64 = AtomicU64::new(0);

unsafe extern "C" {
    /// It stands for all of the environment, so the program's own uses of it are checked too.
    static environ: *const Text;
    /// With null it only gives the calling thread's locale.
    fn uselocale(locale: *const c_void) -> isize;
}

/// `LC_GLOBAL_LOCALE`.
const GLOBAL: isize = -1;

#[inline(never)]
fn read_locale(thread: &mut Thread, site: Site) {
    // SAFETY: this changes nothing.
    let is_global = unsafe { uselocale(std::ptr::null()) } == GLOBAL;
    if is_global && !site.is_unchecked() && !ignore::is_in(thread, Ignored::Accesses) {
        thread.locale_read = thread.state().epoch();
        access::read(thread, site, LOCALE.as_ptr() as usize, size_of_val(&LOCALE));
    }
}

impl Effects {
    /// Depends on the thread's locale. One read stands for all those of an epoch.
    #[inline(always)]
    pub(super) fn locale(self) {
        self.0.with_thread(|thread, site| {
            if thread.locale_read != thread.state().epoch() {
                read_locale(thread, site);
            }
        });
    }

    pub(super) fn environment(self) {
        self.get(&raw const environ);
    }

    fn changes_environment(self) {
        self.set(&raw const environ);
    }

    /// An empty name is looked up in the environment.
    unsafe fn names_locale(self, name: Text) {
        // SAFETY: see `Effects`.
        if !name.is_null() && unsafe { self.text(name) } == 0 {
            self.environment();
        }
    }

    /// With no name, `setlocale` only asks.
    fn sets_locale(self, name: Text) {
        if name.is_null() {
            self.get(&LOCALE);
        } else {
            self.set(&LOCALE);
        }
    }
}

table! { result;
    getenv secure_getenv(name: Text) [text(name) environment()];
    unsetenv putenv(name: Text) [text(name) changes_environment()];
    setenv(name: Text, value: Text) [text(name) text(value) changes_environment()];
    clearenv() [changes_environment()];
    tzset() [environment()];

    setlocale(_category: c_int, name: Text) [names_locale(name) sets_locale(name)] in plugins;
    newlocale(_category: c_int, name: Text) [names_locale(name)] in plugins;
    freelocale() [] in plugins;
    localeconv nl_langinfo() [locale()];
}
