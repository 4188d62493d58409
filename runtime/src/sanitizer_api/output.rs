//! The program's say in where the report goes.

use std::ffi::{CString, c_char, c_int};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr::null;

use racewarden_services::sink::{Log, SINK};
use racewarden_sys::imports;

use super::{inside, string};

intercept! { call, real;
    /// gcc's library for `-fsanitize=undefined` has this function too, and calls it for its own log.
    fn __sanitizer_set_report_path(path: *const c_char) {
        if has_real() {
            real(path);
        }
        inside(|| {
            if !imports::module_at(call.site.pc).is_some_and(|it| it.path.contains("/libubsan.")) {
                SINK.lock().log = Log::at(&string(path));
            }
        });
    }

    fn __sanitizer_set_report_fd(descriptor: usize) {
        inside(|| SINK.lock().log = Log::Descriptor(descriptor as c_int));
    }

    /// The program may keep the string, so it is never freed.
    fn __sanitizer_get_report_path() -> *const c_char {
        let text = |path: PathBuf| CString::new(path.into_os_string().into_vec()).ok();
        inside(|| SINK.lock().log.file().and_then(text).map_or(null(), |path| path.into_raw()))
    }
}
