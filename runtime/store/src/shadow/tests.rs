//! The shadow against the engine's naive detector, with each kind of vector, and the hooks' assembly
//! against the engine's rule.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use racewarden_engine::reference::{self, Access, ByteSet, MEMORY_BYTES, Memory};
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{
    AccessKind, Bytes, Cell, Earlier, IdPool, SyncClock, ThreadClocks, ThreadId, WORD_BYTES,
};
use racewarden_sys::arch::lanes::{Avx2, Avx2Vector, Portable, Simd, Vector};
use racewarden_sys::cache::scatter;

use super::cell::SUMMARY;
use super::*;
use crate::access_stub;
use crate::map::CHUNK_BITS;

/// Addresses of a test's own. Only their shadow is touched.
fn addresses(len: usize) -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0x2000_0000_0000);
    NEXT.fetch_add(len.next_multiple_of(1 << CHUNK_BITS), Ordering::Relaxed)
}

/// The tests that name no kind of vector use the portable one.
fn update_range(
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    log: impl FnMut(),
) {
    super::update_range(Portable, bytes, kind, thread, local, log);
}

fn clear(
    bytes: Range<usize>,
    thread: Option<&ThreadClocks>,
    afterwards: Afterwards,
    local: &mut Local,
) {
    super::clear(Portable, bytes, thread, afterwards, local);
}

fn avx2() -> Option<Avx2> {
    let avx2 = Avx2::detect();
    if avx2.is_none() {
        eprintln!("skipped: the processor has no AVX2");
    }
    avx2
}

fn forget(words: Range<usize>, local: &mut Local) {
    clear(words, None, Afterwards::Clean, local);
}

/// The address of each word in which the last accesses met a cell, the bytes in common, and the cell.
fn races(local: &mut Local) -> Vec<(usize, Bytes, Cell)> {
    let each = |Encounter {
                    words,
                    bytes,
                    cause,
                }| {
        let Cause::Conflict(Earlier::Access(cell, ())) = cause else {
            panic!("{cause:?}")
        };
        words
            .step_by(WORD_BYTES)
            .map(move |word| (word, bytes, cell))
    };
    local.encounters().drain(..).flat_map(each).collect()
}

fn racing_addresses(local: &mut Local) -> Vec<usize> {
    races(local)
        .iter()
        .map(|(word, bytes, _)| word + bytes.lowest())
        .collect()
}

struct Shadow<S> {
    simd: S,
    base: usize,
    /// By thread id.
    locals: Vec<Local>,
    steps: usize,
}

impl<S: Simd> Shadow<S> {
    fn at(simd: S, base: usize) -> Self {
        let page = base / 4096 * 4096;
        forget(page..page + 2 * 4096, &mut Local::default());
        Self {
            simd,
            base,
            locals: Vec::new(),
            steps: 0,
        }
    }
}

impl<S: Simd> Memory for Shadow<S> {
    fn access(&mut self, thread: &ThreadClocks, made: Access) -> ByteSet {
        let id = thread.epoch().thread().index();
        self.locals
            .resize_with(self.locals.len().max(id + 1), Local::default);
        let (local, start) = (&mut self.locals[id], self.base + made.offset);
        let (bytes, clock) = (start..start + made.size, thread.clock());
        self.steps += 1;
        // The fast path takes much from the general one, so some accesses go straight there, and some of those
        // as if they were contended.
        if self.steps.is_multiple_of(3) {
            local.contention = if self.steps.is_multiple_of(2) {
                fast::CONTENTION_PERIOD
            } else {
                0
            };
            for (granule, mask) in granules_of(bytes) {
                let access = WideCell::new(thread.epoch(), made.kind, mask);
                if !granule.view(self.simd, access).is_hit() {
                    granule.update(access, clock, local, || {});
                }
            }
        } else if let Some(short) = Short::new(start, made.size).filter(|_| self.steps % 3 == 1) {
            short.all(thread.epoch(), made.kind, |granule, cell| {
                granule.access(self.simd, cell, clock, local, &mut || {});
                true
            });
        } else {
            super::update_range(self.simd, bytes, made.kind, thread, local, || {});
        }
        let racy = races(local).iter().fold(0, |racy, (word, _, cell)| {
            racy | ByteSet::from(cell.bytes().0) << (word - self.base)
        });
        racy & ByteSet::MAX >> (MEMORY_BYTES - made.size) << made.offset
    }
}

/// Each execution reuses the memory of the last, so this tests forgetting too.
#[test]
fn the_shadow_agrees_with_the_naive_detector() {
    let base = addresses(1);
    reference::compare(1500, || Shadow::at(Portable, base));
    if let Some(avx2) = avx2() {
        reference::compare(1500, || Shadow::at(avx2, base));
    }
}

#[test]
fn the_shadow_agrees_with_the_naive_detector_across_two_chunks() {
    let base = addresses(2 << CHUNK_BITS) + (1 << CHUNK_BITS) - 16;
    reference::compare(500, || Shadow::at(Portable, base));
}

/// The same accesses, at two places and with two kinds of vector.
struct Twins(Shadow<Portable>, Shadow<Avx2>);

impl Memory for Twins {
    fn access(&mut self, thread: &ThreadClocks, made: Access) -> ByteSet {
        let racy = self.0.access(thread, made);
        assert_eq!(racy, self.1.access(thread, made));
        for offset in (0..MEMORY_BYTES).step_by(GRANULE_BYTES) {
            let cells = |base: usize| Granule::at(base + offset).cells();
            assert_eq!(cells(self.0.base), cells(self.1.base));
        }
        racy
    }
}

#[test]
fn both_kinds_of_vector_leave_the_same_cells() {
    let (Some(avx2), one, other) = (avx2(), addresses(1), addresses(1)) else {
        return;
    };
    reference::compare(500, || {
        Twins(Shadow::at(Portable, one), Shadow::at(avx2, other))
    });
}

const NONE: [usize; 0] = [];

fn strangers<const N: usize>() -> [ThreadClocks; N] {
    let mut ids = IdPool::new();
    [(); N].map(|()| ThreadClocks::new(ids.fresh().unwrap()))
}

fn conflicts(bytes: Range<usize>, kind: AccessKind, thread: &ThreadClocks) -> Vec<usize> {
    let mut local = Local::default();
    update_range(bytes, kind, thread, &mut local, || {});
    racing_addresses(&mut local)
}

#[test]
fn a_long_range_finds_one_racing_byte_anywhere() {
    let (base, len) = (addresses(1) + 3, 3 * 4096);
    let [first, second] = strangers();
    for racing in (0..len)
        .step_by(101)
        .chain([len - 1])
        .map(|offset| base + offset)
    {
        forget(base - 3..base + len + 8, &mut Local::default());
        assert_eq!(
            conflicts(racing..racing + 1, AccessKind::Read, &first),
            NONE
        );
        assert_eq!(
            conflicts(base..base + len, AccessKind::Write, &second),
            [racing]
        );
        assert_eq!(
            conflicts(base + len..base + len + 1, AccessKind::Write, &first),
            NONE
        );
        assert_eq!(conflicts(base - 1..base, AccessKind::Write, &first), NONE);
    }
}

/// Enough atomic accesses by threads that never synchronise move the word's cells to their own sets.
#[test]
fn a_plain_access_meets_every_user_of_a_contended_atomic() {
    let word = addresses(1);
    let mut threads: [ThreadClocks; 6] = strangers();
    let mut locals: [Local; 5] = Default::default();
    for round in 0..2000 {
        for (index, (thread, local)) in threads.iter_mut().zip(&mut locals).enumerate() {
            update_range(
                word..word + 4,
                AccessKind::new(index % 2 == 0, true),
                thread,
                local,
                || {},
            );
            assert_eq!(racing_addresses(local), NONE);
            if round < 1999 {
                thread.fence(racewarden_engine::Order::Release);
            }
        }
    }
    assert_eq!(Granule::at(word).marks().set_bytes(true), 0xf);
    update_range(
        word..word + 1,
        AccessKind::Write,
        &threads[5],
        &mut locals[0],
        || {},
    );
    let mut met: Vec<_> = races(&mut locals[0])
        .iter()
        .map(|it| it.2.epoch())
        .collect();
    met.sort();
    assert_eq!(
        met,
        threads[..5]
            .iter()
            .map(ThreadClocks::epoch)
            .collect::<Vec<_>>()
    );
}

#[test]
fn a_write_races_with_each_of_500_readers() {
    let word = addresses(1);
    let threads: [ThreadClocks; 501] = strangers();
    for reader in &threads[1..] {
        assert_eq!(conflicts(word..word + 8, AccessKind::Read, reader), NONE);
    }
    assert_eq!(
        conflicts(word + 2..word + 3, AccessKind::Write, &threads[0]).len(),
        500
    );
}

/// The readers' sets outlive the block, since they are for its whole page.
#[test]
fn the_readers_of_a_freed_block_do_not_race_with_its_next_user() {
    let block = addresses(1);
    let bytes = block..block + GRANULE_BYTES;
    let [writer, readers @ ..] = strangers::<13>();
    let (early, late) = readers.split_at(6);
    for reader in early {
        assert_eq!(conflicts(bytes.clone(), AccessKind::Read, reader), NONE);
    }
    forget(bytes.clone(), &mut Local::default());
    for reader in late {
        assert_eq!(conflicts(bytes.clone(), AccessKind::Read, reader), NONE);
    }
    assert_eq!(
        conflicts(block..block + 1, AccessKind::Write, &writer).len(),
        late.len()
    );
}

#[test]
fn a_set_tells_apart_the_ids_and_the_far_timestamps_of_its_thread() {
    let (word, mut local) = (addresses(1), Local::default());
    let at =
        |thread, timestamp| ThreadClocks::new(Epoch::new(ThreadId(thread), Timestamp(timestamp)));
    for reader in 1..=4 {
        conflicts(word + 8..word + 9, AccessKind::Read, &at(reader, 1));
    }
    let readers = [at(5, 3), at(5, 4), at(5, 1 << 25), at(6, (1 << 25) + 1)];
    for (byte, reader) in (word..).zip(&readers) {
        update_range(byte..byte + 1, AccessKind::Read, reader, &mut local, || {});
    }
    for (byte, reader) in (word..).zip(&readers) {
        update_range(
            byte..byte + 1,
            AccessKind::Write,
            &at(7, 1),
            &mut local,
            || {},
        );
        let met: Vec<_> = races(&mut local).iter().map(|it| it.2.epoch()).collect();
        assert_eq!(met, [reader.epoch()]);
    }
}

#[test]
fn sets_are_freed_once_their_pages_have_been_cleared() {
    const PAGES: usize = 2000;
    let (base, readers, mut local) = (addresses(PAGES * 4096), strangers::<5>(), Local::default());
    for page in (base..).step_by(4096).take(PAGES) {
        for reader in &readers[1..] {
            conflicts(page..page + 8, AccessKind::Read, reader);
        }
        update_range(
            page..page + 8,
            AccessKind::Read,
            &readers[0],
            &mut local,
            || {},
        );
        forget(page..page + 4096, &mut Local::default());
    }
    assert!((1..10).contains(&local.sets.len()));
}

#[test]
fn releasing_a_sparse_mapping_finds_its_one_access() {
    let len = 100 << 30;
    let base = addresses(len);
    let (used, [user, releaser]) = (base + len / 3 / 8 * 8, strangers());
    assert_eq!(conflicts(used..used + 4, AccessKind::Read, &user), NONE);
    let mut local = Local::default();
    clear(
        base..base + len,
        Some(&releaser),
        Afterwards::Gone,
        &mut local,
    );
    assert_eq!(racing_addresses(&mut local), [used]);
    assert_eq!(
        conflicts(used..used + 4, AccessKind::Write, &releaser),
        NONE
    );
}

/// One thread's accesses to single bytes in many epochs fill the lanes and the overflow list.
#[test]
fn a_write_meets_just_the_last_accesses_to_each_byte_of_a_private_word() {
    let word = addresses(1);
    for seed in 1..300_u64 {
        forget(word..word + WORD_BYTES, &mut Local::default());
        let ([mut owner, stranger], mut local) = (strangers(), Local::default());
        let (mut random, mut last) = (seed, [[None; WORD_BYTES]; 2]);
        for _ in 0..seed % 60 {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let [start, len, writes, releases, ..] = random.to_be_bytes().map(usize::from);
            let (start, writes) = (start % WORD_BYTES, writes % 2 == 1);
            let bytes = start..(start + 1 + len % 3).min(WORD_BYTES);
            let kind = if writes {
                AccessKind::Write
            } else {
                AccessKind::Read
            };
            update_range(
                word + bytes.start..word + bytes.end,
                kind,
                &owner,
                &mut local,
                || {},
            );
            last[0][bytes.clone()].fill((!writes).then(|| owner.epoch()));
            if writes {
                last[1][bytes].fill(Some(owner.epoch()));
            }
            if releases % 4 != 0 {
                owner.fence(racewarden_engine::Order::Release);
            }
        }
        update_range(
            word..word + WORD_BYTES,
            AccessKind::Write,
            &stranger,
            &mut local,
            || {},
        );
        let mut met = [[None; WORD_BYTES]; 2];
        for (_, _, cell) in races(&mut local) {
            for byte in (0..WORD_BYTES).filter(|byte| cell.bytes().0 >> byte & 1 != 0) {
                let earlier = met[usize::from(cell.is_write())][byte].replace(cell.epoch());
                assert!(
                    earlier.is_none_or(|epoch| epoch == cell.epoch()),
                    "seed {seed}"
                );
            }
        }
        // A write subsumes a read of its own timestamp.
        for [reads, writes] in [&mut met, &mut last] {
            for (read, write) in reads.iter_mut().zip(writes) {
                read.take_if(|read| Some(*read) == *write);
            }
        }
        assert_eq!(met, last, "seed {seed}");
    }
}

#[test]
fn releasing_another_threads_private_word_races_with_just_what_was_not_handed_over() {
    let word = addresses(1);
    for seed in 0..400_u64 {
        forget(word..word + WORD_BYTES, &mut Local::default());
        let ([mut owner, mut releaser], mut local) = (strangers(), Local::default());
        let (count, mut handed) = (seed % 7 + 2, SyncClock::default());
        let handed_after = count - seed / 7 % 2;
        for step in 1..=count {
            let [start, writes, ..] = scatter(seed << 8 | step).to_be_bytes().map(usize::from);
            let (start, kind) = (
                word + start % WORD_BYTES,
                AccessKind::new(writes % 2 == 1, false),
            );
            update_range(start..start + 1, kind, &owner, &mut local, || {});
            match step == handed_after {
                true => owner.release(&mut handed),
                false => owner.fence(racewarden_engine::Order::Release),
            }
        }
        releaser.acquire(&handed);
        clear(
            word..word + WORD_BYTES,
            Some(&releaser),
            Afterwards::Clean,
            &mut local,
        );
        assert_eq!(
            !races(&mut local).is_empty(),
            handed_after < count,
            "seed {seed}"
        );
    }
}

thread_local!(static MISSED: std::cell::Cell<Option<[u64; 2]>> = const { std::cell::Cell::new(None) });

racewarden_sys::avx2_functions! {
    #[allow(improper_ctypes_definitions)]
    extern "C" fn note_miss<const STRADDLES: bool>(_: usize, _: usize, _: usize, low: Avx2Vector, high: Avx2Vector) {
        MISSED.set(Some([low.words()[3], if STRADDLES { high.words()[3] } else { 0 }]));
    }
}

extern "C" fn unexpected() {
    unreachable!("the chunk has a shadow");
}

macro_rules! twins {
    ($($name:ident $size:literal $write:literal)*) => {
        $(access_stub!(stringify!($name), size: $size, write: $write, note_miss::<false>, note_miss::<true>, unexpected);)*
        unsafe extern "C" {
            $(safe fn $name(address: usize);)*
        }
        const HOOKS: &[(extern "C" fn(usize), usize, bool)] = &[$(($name, $size, $write)),*];
    };
}

twins!(twin_r1 1 false twin_r2 2 false twin_r4 4 false twin_r8 8 false twin_r16 16 false
       twin_w1 1 true twin_w2 2 true twin_w4 4 true twin_w8 8 true twin_w16 16 true);

#[test]
fn the_hooks_hit_just_when_a_cell_subsumes_the_access() {
    let Some(avx2) = avx2() else { return };
    use_avx2(avx2);
    let base = addresses(1) + 4096;
    let epoch = |thread, timestamp| Epoch::new(ThreadId(thread), Timestamp(timestamp));
    let (own, mut hits) = (epoch(7, 9), 0);
    set_current_epoch(Some(own));
    let random_cell = |seed: u64| {
        let [whose, kind, mask, ..] = scatter(scatter(seed) >> 9).to_be_bytes().map(usize::from);
        let epoch = [own, own, epoch(7, 8), epoch(6, 9)][whose % 4];
        let mask = [0xffff, 0xffff, 0x00ff, 0xff00, 0x3c3c, 0x8001, 0xfffe, 0][mask % 8];
        let cell = WideCell::new(epoch, AccessKind::new(kind % 2 == 0, kind % 3 == 0), mask);
        WideCell(cell.0 | if kind % 5 == 0 { SUMMARY } else { 0 })
    };
    let is_subsumed = |granule: Granule, access: WideCell| {
        let subsumes = |cell: &WideCell| {
            let half =
                |cell: WideCell, shift: usize| cell.narrow(Bytes((cell.mask() >> shift) as u8));
            !cell.is_summary()
                && [0, WORD_BYTES]
                    .iter()
                    .all(|&at| half(*cell, at).subsumes(half(access, at)))
        };
        let is_subsumed = granule.cells().iter().any(subsumes);
        assert_eq!(granule.view(Portable, access).is_hit(), is_subsumed);
        is_subsumed
    };
    for seed in 0..300 {
        for index in 0..8 {
            let lane = Granule::at(base + index / 4 * GRANULE_BYTES).lane(index);
            lane.store(random_cell(8 * seed + index as u64).0, Ordering::Relaxed);
        }
        for (&(hook, size, writes), start) in (HOOKS.iter())
            .flat_map(|hook| (base..base + GRANULE_BYTES).map(move |start| (hook, start)))
        {
            let (mut cells, mut is_hit) = ([0; 2], true);
            for (cell, (granule, mask)) in cells.iter_mut().zip(granules_of(start..start + size)) {
                let access =
                    |is_atomic| WideCell::new(own, AccessKind::new(writes, is_atomic), mask);
                is_subsumed(granule, access(true));
                (*cell, is_hit) = (
                    access(false).0,
                    is_hit & is_subsumed(granule, access(false)),
                );
            }
            hook(start);
            assert_eq!(MISSED.take(), (!is_hit).then_some(cells), "seed {seed}");
            hits += usize::from(is_hit);
        }
    }
    assert!(hits > 1000);
}
