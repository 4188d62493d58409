//! The macros that tables are written with.

/// Defines a library's table. In each body, `real` is the library's function, and the name given first
/// is the [`Wrapped`](super::call::Wrapped) call.
///
/// ```text
/// library! { ABSEIL, sonames: ["libabsl_synchronization."], own_calls: Unchecked; call, real;
///     fn absl::Mutex::Lock["_ZN4absl*5Mutex4LockEv"](mutex: usize) {
///         call.locks(mutex, Exclusive, || real(mutex))
///     }
/// }
/// ```
///
/// Stacks show the name after `fn`. That is the symbol too, unless patterns follow in brackets. Every
/// argument must be listed. A body runs as an `unsafe` block, which is sound because it does with its
/// arguments only what the function's own contract lets the real one do. It must own nothing while it
/// calls `real`, since exceptions pass through it and run no destructor.
macro_rules! library {
    (
        $table:ident, sonames: $sonames:expr, own_calls: $own_calls:ident
        $(, extras: [$($extra:ident),*])? $(, helpers: $helpers:expr)? $(, bypassed: $bypassed:expr)?;
        $call:ident, $real:ident;
        $(
            $(#[doc = $doc:literal])*
            fn $name:ident $(:: $part:ident)* $([$($pattern:literal),+ $(,)?])?
                ($($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)? $body:block
        )*
    ) => {
        pub(in crate::libraries) static $table: racewarden_services::known::Library = racewarden_services::known::Library {
            sonames: &$sonames,
            own_calls: racewarden_services::known::OwnCalls::$own_calls,
            extras: &[$($(racewarden_services::known::Extra::$extra),*)?],
            helpers: library!(@either $((&$helpers))? (&[])),
            bypassed: library!(@either $((Some($bypassed)))? (None)),
            functions: &[$({
                mod wrapper {
                    wrapper! {
                        concat!(
                            "__racewarden_wrapper_", stringify!($name), $("::", stringify!($part),)*
                            "/", stringify!($table), $($("/", $pattern,)+)?
                        ),
                        $call, $real, ($($argument: $type),*) $(-> $output)? $body
                    }
                }
                racewarden_services::known::Function {
                    patterns: library!(@either $((&[$($pattern),+]))? (&[stringify!($name)])),
                    stub: wrapper::STUB,
                }
            }),*],
        };
    };
    (@either ($first:expr) $($second:tt)?) => { $first };
}

/// Defines wrappers for the program's functions that a library calls back. `call.wrap(name, function)`
/// gives what to pass to the library in place of `function`, which is then the body's `real`. The
/// callback's arguments stay as they are, so this needs no pointer to data of its own.
macro_rules! callbacks {
    ($call:ident, $real:ident; $(
        $(#[doc = $doc:literal])*
        fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)? $body:block
    )*) => {$(
        $(#[doc = $doc])*
        fn $name() -> &'static $crate::libraries::callback::Callback {
            mod wrapper {
                wrapper! {
                    concat!("__racewarden_callback_", stringify!($name), "/", file!()),
                    $call, $real, ($($argument: $type),*) $(-> $output)? $body
                }
            }
            static CALLBACK: $crate::libraries::callback::Callback =
                $crate::libraries::callback::Callback::new(wrapper::STUB);
            &CALLBACK
        }
    )*};
}

/// The contents of one wrapper's module.
macro_rules! wrapper {
    (
        $symbol:expr, $call:ident, $real:ident,
        ($($argument:ident: $type:ty),*) $(-> $output:ty)? $body:block
    ) => {
        #[allow(unused_imports)]
        use super::*;

        racewarden_sys::wrapper_stub!($symbol, body);

        unsafe extern "C" {
            #[link_name = $symbol]
            safe fn stub();
        }

        pub(super) const STUB: extern "C" fn() = stub;

        #[allow(unused_variables, unused_unsafe, clippy::undocumented_unsafe_blocks)]
        unsafe extern "C" fn body($($argument: $type),*) $(-> $output)? {
            let $call = unsafe { $crate::libraries::call::Wrapped::new(stub) };
            let function: unsafe extern "C" fn($($type),*) $(-> $output)? =
                unsafe { std::mem::transmute($call.real) };
            let $real = |$($argument: $type),*| unsafe { function($($argument),*) };
            unsafe { $body }
        }
    };
}
