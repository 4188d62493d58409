//! Two threads write under a `spin::RwLock`, which must order them.

static BALANCE: spin::RwLock<u64> = spin::RwLock::new(0);

fn deposit() {
    for _ in 0..1000 {
        *BALANCE.write() += 1;
    }
}

fn main() {
    std::thread::scope(|scope| {
        scope.spawn(deposit);
        scope.spawn(deposit);
    });
    println!("{}", *BALANCE.read());
}
