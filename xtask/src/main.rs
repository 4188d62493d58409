//! Benchmarks and other chores.

fn main() {}
