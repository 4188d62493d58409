//! The names of addresses, for the program's own use.

use std::ffi::{CStr, c_char, c_int};

use racewarden_detect::registry;
use racewarden_detect::thread::Fast;
use racewarden_input::escape::escape;
use racewarden_input::settings;
use racewarden_report::{Frame, Memory, file_name};
use racewarden_services::report::{self, describe, module_place, source_file, source_place};
use racewarden_services::threads::THREADS;
use racewarden_services::{sink, symbols};
use racewarden_store::stacks::Site;
use racewarden_sys::signals::with_signals_blocked;

use super::allocator::live_block_holding;
use super::{description, fill, give, inside, string};

const DEFAULT_FORMAT: &str = "    #%n %p %F %L";

/// Writes a frame in the format language of `stack_trace_format`.
fn formatted(format: &str, number: usize, pc: u64, frame: &Frame) -> String {
    let known = |text: Option<&str>| text.unwrap_or("<null>").to_owned();
    settings::expand(format, |letter| {
        Some(match letter {
            '%' => "%".into(),
            'n' => number.to_string(),
            'p' => format!("{pc:#x}"),
            'm' => known(frame.module.as_deref()),
            'o' => format!("{:#x}", frame.offset.unwrap_or(0)),
            'f' => known(frame.function.as_deref()),
            's' => known(source_file(frame)),
            'l' => frame.line.unwrap_or(0).to_string(),
            'c' => frame.column.unwrap_or(0).to_string(),
            'F' => (frame.function.as_ref()).map_or_else(String::new, |it| format!("in {it}")),
            'S' => known(source_place(frame).as_deref()),
            'L' => source_place(frame)
                .or_else(|| module_place(frame, |path| path))
                .unwrap_or_else(|| "(<unknown module>)".into()),
            'M' => module_place(frame, file_name).unwrap_or_else(|| format!("({pc:#x})")),
            // The offset in the function and the build id are optional.
            'q' => "0x0".into(),
            'b' => String::new(),
            _ => return None,
        })
    })
}

fn print_stack(site: Site) {
    let thread = Fast::current();
    let stack: Vec<u64> = thread.iter().flat_map(|it| it.calls().at(site)).collect();
    let line =
        |(number, frame): (usize, &Frame)| format!("    #{number} {}\n", escape(&describe(frame)));
    let frames = report::frames_of(&stack);
    sink::print(&frames.iter().enumerate().map(line).collect::<String>());
}

/// A C string for each inlined frame at a return address.
fn frames_at(pc: u64, format: &str) -> Vec<u8> {
    let format = if format == "DEFAULT" {
        DEFAULT_FORMAT
    } else {
        format
    };
    let frames = report::frames_of(&[pc]).into_iter().enumerate();
    let texts = frames.map(|(number, it)| formatted(format, number, pc.saturating_sub(1), &it));
    texts.flat_map(|text| (text + "\0").into_bytes()).collect()
}

/// A piece of memory, as far as it is known.
#[derive(Default)]
struct Region {
    name: String,
    start: usize,
    size: usize,
}

fn global_at(address: usize) -> Option<Region> {
    let Memory::Global {
        name, size, offset, ..
    } = report::static_memory_at(address)?
    else {
        return None;
    };
    let (start, size) = (address - offset as usize, size as usize);
    Some(Region { name, start, size })
}

/// Where a global is defined is not known.
fn formatted_global(format: &str, global: &Region) -> String {
    settings::expand(format, |letter| match letter {
        '%' => Some("%".into()),
        'g' => Some(global.name.clone()),
        's' => Some("<null>".into()),
        'l' => Some("0".into()),
        _ => None,
    })
}

fn locate(address: usize) -> (&'static CStr, Region) {
    if let Some(block) = live_block_holding(address) {
        let (name, start, size) = (String::new(), block.address(), block.size());
        return (c"heap", Region { name, start, size });
    }
    let owner = THREADS.lock().stack_owner(address);
    match owner {
        Some(_) => (c"stack", Region::default()),
        None => (c"global", global_at(address).unwrap_or_default()),
    }
}

intercept! { call, real;
    fn __sanitizer_print_stack_trace() {
        inside(|| print_stack(call.site));
    }

    /// The strings are followed by an empty one, even if they are cut short.
    fn __sanitizer_symbolize_pc(pc: u64, format: *const c_char, buffer: *mut u8, len: usize) {
        inside(|| {
            let mut strings = frames_at(pc, &string(format));
            if (2..=strings.len()).contains(&len) {
                strings[len - 2] = 0;
            }
            fill(buffer, len, &strings);
        });
    }

    fn __sanitizer_symbolize_global(address: usize, format: *const c_char, buffer: *mut u8, len: usize) {
        inside(|| {
            let text = global_at(address).map(|global| formatted_global(&string(format), &global));
            fill(buffer, len, text.unwrap_or_default().as_bytes());
        });
    }

    fn __sanitizer_get_module_and_offset_for_pc(pc: u64, path: *mut u8, len: usize, offset: *mut u64) -> c_int {
        let mut status = 0;
        inside(|| with_signals_blocked(|| {
            if let Some(module) = symbols::modules().into_iter().find(|it| it.contains(pc)) {
                fill(path, len, &module.path);
                give(offset, module.offset(pc));
                status = 1;
            }
        }));
        status
    }

    /// Gives the kind of memory.
    fn __tsan_locate_address(address: usize, name: *mut u8, len: usize, start: *mut usize, size: *mut usize) -> *const c_char {
        inside(|| {
            let (kind, region) = locate(address);
            fill(name, len, region.name.as_bytes());
            give(start, region.start);
            give(size, region.size);
            kind.as_ptr()
        })
    }

    /// Gives the number of frames.
    fn __tsan_get_alloc_stack(address: usize, trace: *mut u64, len: usize, thread: *mut c_int, kernel_id: *mut u64) -> c_int {
        let Some(allocation) = live_block_holding(address).map(|block| block.allocated()) else {
            return 0;
        };
        inside(|| {
            let number = registry::lease_at(allocation.epoch).map(|lease| lease.number);
            give(thread, description::id(number));
            give(kernel_id, number.map_or(0, description::kernel_id));
            let frames = allocation.stack.frames();
            let count = frames.len().min(len);
            trace.copy_from_nonoverlapping(frames.as_ptr(), count);
            count as c_int
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_written_with_whatever_is_known_of_it() {
        let mut frame = Frame {
            function: Some("drain".into()),
            module: Some("/opt/app".into()),
            offset: Some(0x10),
            ..Frame::default()
        };
        let text = |frame: &Frame| formatted("#%n %p %F %L %M 100%%", 2, 0xff, frame);
        assert_eq!(
            text(&frame),
            "#2 0xff in drain (/opt/app+0x10) (app+0x10) 100%"
        );
        (frame.file, frame.line, frame.column) = (Some("q.c".into()), Some(4), Some(7));
        assert_eq!(text(&frame), "#2 0xff in drain q.c:4:7 (app+0x10) 100%");
        assert_eq!(
            text(&Frame::default()),
            "#2 0xff  (<unknown module>) (0xff) 100%"
        );
    }
}
