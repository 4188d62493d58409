//! A signal that is about to end the process by default: say where it came, and let it.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};

use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, sigaction, siginfo_t, ucontext_t};
use racewarden_detect::thread::Fast;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::{self, tls};
use racewarden_sys::options::{self, Handling};
use racewarden_sys::signals::{self, Signals};
use racewarden_sys::{modules, os};

use super::{Handler, actions};
use crate::report::{self, REPORTER};
use crate::{ending, global_locks, lifecycle};

const SIGNALS: [c_int; 5] = [SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT];

/// A stack that has overflowed has many thousands.
const MOST_FRAMES: usize = 256;

/// An access this close to the stack pointer that faults has run off the stack.
const STACK_REACH: usize = 64 << 10;

fn handling(signal: c_int) -> Handling {
    let options = options::get();
    match signal {
        SIGSEGV => options.handle_segv,
        SIGBUS => options.handle_sigbus,
        SIGFPE => options.handle_sigfpe,
        SIGILL => options.handle_sigill,
        SIGABRT => options.handle_abort,
        _ => Handling::No,
    }
}

/// Whether the options set the program's own handler aside.
pub(super) fn is_exclusive(signal: c_int) -> bool {
    handling(signal) == Handling::Exclusive
}

/// What stands in for the default action of `signal`, if anything.
pub(super) fn action(signal: c_int) -> Option<sigaction> {
    let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_NODEFER;
    let mut action = actions::action(crash as Handler as usize, flags);
    Signals::PATIENT.write_to(&mut action.sa_mask);
    (handling(signal) != Handling::No).then_some(action)
}

pub(super) fn is_action(action: &sigaction) -> bool {
    action.sa_sigaction == crash as Handler as usize
}

/// Called at the start. A signal that the parent process had ignored stays so.
pub fn install() {
    for signal in SIGNALS {
        let old = actions::exchange(signal, Some(actions::action(libc::SIG_DFL, 0)));
        if old.is_some_and(|old| old.sa_sigaction != libc::SIG_DFL) {
            actions::exchange(signal, old);
        }
    }
}

/// Ends the process by `signal`, unless the kernel protects it from signals that it sends itself.
pub fn die_of(signal: c_int) {
    // SAFETY: the action is the default one.
    unsafe {
        sigaction(
            signal,
            &actions::action(libc::SIG_DFL, 0),
            std::ptr::null_mut(),
        );
        Signals::only(signal).apply(libc::SIG_UNBLOCK);
        libc::raise(signal);
    }
}

fn describe(signal: c_int, info: &siginfo_t, context: &ucontext_t) -> String {
    let name = signals::name(signal);
    // SAFETY: any bits are an address, and it is used only if the kernel has filled it in.
    let address = unsafe { info.si_addr() } as usize;
    match signal {
        SIGABRT if super::is_from_this_process(info) => format!("{name}: the program aborted"),
        _ if info.si_code <= 0 => format!("{name}, sent to the program"),
        SIGSEGV if address.abs_diff(arch::interrupted_sp(context)) < STACK_REACH => {
            format!("{name}: the stack overflowed")
        }
        SIGSEGV | SIGBUS if info.si_code != libc::SI_KERNEL => {
            format!("{name}: bad access to {address:#x}")
        }
        SIGFPE => format!("{name}: arithmetic fault"),
        SIGILL => format!("{name}: illegal instruction"),
        _ => format!("{name}: bad access"),
    }
}

unsafe extern "C" fn crash(signal: c_int, info: *mut siginfo_t, context: *mut ucontext_t) {
    // SAFETY: the word is null, or set below by a call that is still on the stack.
    if let Some(give_up) = unsafe { (tls::unwinding::get() as *const &dyn Fn()).as_ref() } {
        tls::unwinding::set(0);
        give_up();
        return die_of(signal);
    }
    lifecycle::find_own_state();
    // SAFETY: the kernel passes these.
    let (info, context) = unsafe { (&*info, &*context) };
    match Fast::current() {
        // The runtime aborts only after it has said why.
        Some(thread) if thread.in_runtime.get() && signal == SIGABRT => {}
        Some(thread) if !thread.in_runtime.get() || global_locks::come_free() => {
            ending::settle();
            // The thread will not run the program again.
            thread.in_runtime.set(true);
            // SAFETY: the kernel passes the context.
            let pc = unsafe { arch::interrupted_pc(std::ptr::from_ref(context).cast_mut().cast()) };
            report_and_die(thread, signal, &describe(signal, info, context), pc);
        }
        Some(_) => os::print("racewarden: the program crashed inside the runtime\n"),
        None => {}
    }
    die_of(signal);
}

/// The reporter stays locked to the end, so that no other thread exits meanwhile.
fn report_and_die(thread: &Fast, signal: c_int, cause: &str, pc: usize) {
    let reporter = RefCell::new(REPORTER.lock());
    let finish = |mut stack: Vec<u64>| {
        if stack.is_empty() {
            stack.extend(thread.calls().at(Site::hook(pc + 1)).take(MOST_FRAMES));
        }
        report::crash(&mut reporter.borrow_mut(), thread.number, cause, stack);
        die_of(signal);
    };
    // The unwinder faults if the program has damaged its stack or jumped to nowhere.
    let give_up: &dyn Fn() = &|| finish(Vec::new());
    tls::unwinding::set(&raw const give_up as usize);
    let stack = unwind_from(pc);
    tls::unwinding::set(0);
    finish(stack);
}

/// The machine's stack at `pc`. Unlike the thread's own list of calls, it has those of libraries.
fn unwind_from(pc: usize) -> Vec<u64> {
    type Visitor = extern "C" fn(*mut c_void, &mut Vec<u64>) -> c_int;

    #[allow(improper_ctypes, reason = "the list is only handed back to `visit`")]
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visitor, frames: &mut Vec<u64>) -> c_int;
        fn _Unwind_GetIP(frame: *mut c_void) -> u64;
    }

    #[allow(improper_ctypes_definitions, reason = "as above")]
    extern "C" fn visit(frame: *mut c_void, frames: &mut Vec<u64>) -> c_int {
        // SAFETY: the unwinder passes a frame.
        frames.push(unsafe { _Unwind_GetIP(frame) });
        c_int::from(frames.len() == MOST_FRAMES)
    }

    let mut frames = Vec::with_capacity(MOST_FRAMES);
    // SAFETY: `visit` gets the type of data that it expects.
    unsafe { _Unwind_Backtrace(visit, &mut frames) };
    let program = frames.into_iter().skip_while(|&frame| frame != pc as u64);
    let mut frames: Vec<u64> = program.take_while(|&frame| frame != 0).collect();
    if let Some(innermost) = frames.first_mut() {
        *innermost += 1;
    }
    // This drops `_start`.
    if let [.., callee, outermost] = frames[..]
        && modules::is_in_c_library(callee as usize)
        && !modules::is_in_c_library(outermost as usize)
    {
        frames.pop();
    }
    frames
}
