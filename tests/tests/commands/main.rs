//! End-to-end tests of the commands. The programs that they build are in `tests/programs`.

mod build_systems;
mod cache;
mod causes;
mod compiler_choice;
mod cxx_libraries;
mod findings;
mod formats;
mod gate;
mod help;
mod interface;
mod libc;
mod linking;
mod locks;
mod twins;
mod openmp;
mod options;
mod passes;
mod prebuilt;
mod process;
mod run;
mod scenarios;
mod settings;
mod suppressions;
mod traces;
mod unwinding;
mod wrapper;
