use till::{Till, in_turn};

fn morning(till: &Till) -> u64 {
    till.book() + 1
}

fn evening(till: &Till) -> u64 {
    till.book() + 2
}

fn main() {
    let till = Till::default();
    let total = in_turn(|| morning(&till), || evening(&till));
    let args: Vec<_> = std::env::args().skip(1).collect();
    let flags = (cfg!(configured), cfg!(from_environment));
    println!("{total} {args:?} {flags:?}");
}
