//! The shadow against the engine's naive detector, and the hooks' assembly against its plain twin.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use racewarden_engine::reference::{self, Access, ByteSet, MEMORY_BYTES, Memory};
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{
    AccessKind, Bytes, Cell, Earlier, IdPool, SyncClock, ThreadClocks, ThreadId, WORD_BYTES,
};
use racewarden_sys::cache::scatter;

use super::slot::{FREED, MORE_READS, MORE_WRITES, Value};
use super::*;
use crate::access_stub;
use crate::map::CHUNK_BITS;

/// Addresses of a test's own. Only their shadow is touched.
fn addresses(len: usize) -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0x2000_0000_0000);
    NEXT.fetch_add(len.next_multiple_of(1 << CHUNK_BITS), Ordering::Relaxed)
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

struct Shadow {
    base: usize,
    /// By thread id.
    locals: Vec<Local>,
    tries_fast_path: bool,
}

impl Shadow {
    fn at(base: usize) -> Self {
        forget(base..base + MEMORY_BYTES, &mut Local::default());
        Self {
            base,
            locals: Vec::new(),
            tries_fast_path: false,
        }
    }
}

impl Memory for Shadow {
    fn access(&mut self, thread: &ThreadClocks, made: Access) -> ByteSet {
        let id = thread.epoch().thread().index();
        self.locals
            .resize_with(self.locals.len().max(id + 1), Local::default);
        let (local, start) = (&mut self.locals[id], self.base + made.offset);
        // The short cuts take much from the general routine, so only every other access tries them.
        self.tries_fast_path = !self.tries_fast_path;
        let is_plain = matches!(made.kind, AccessKind::Read | AccessKind::Write);
        let mut done = 0;
        if self.tries_fast_path && is_plain {
            done = try_update_range(start, made.size, made.kind, thread, || {});
        }
        if self.tries_fast_path && made.kind == AccessKind::Read {
            let is_done = |&(word, bytes): &(Word, Bytes)| {
                let read = Cell::new(thread.epoch(), made.kind, bytes);
                let reading = word.further_reading(read, &local.read_sets);
                reading.is_some_and(|reading| {
                    let replacement = || reading.replacement(word.primary(), read, thread.clock());
                    reading.subsumes(read) || replacement().map(|it| it.apply()).is_some()
                }) || word.try_recent_read_set(read, thread.clock(), &local.read_sets, || {})
            };
            let words = words_of(start + done..start + made.size).take_while(is_done);
            done += words.map(|it| it.1.0.count_ones() as usize).sum::<usize>();
        }
        update_range(
            start + done..start + made.size,
            made.kind,
            thread,
            local,
            || {},
        );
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
    reference::compare(1500, || Shadow::at(base));
}

#[test]
fn the_shadow_agrees_with_the_naive_detector_across_two_chunks() {
    let base = addresses(2 << CHUNK_BITS) + (1 << CHUNK_BITS) - 16;
    reference::compare(500, || Shadow::at(base));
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
    assert!(Word::at(word).is_contended());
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

/// One thread's accesses to single bytes in many epochs fill the overflow cells and their lists.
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

thread_local!(static MISSED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

extern "C" fn note_miss() {
    MISSED.set(true);
}

macro_rules! twins {
    ($($name:ident $size:literal $write:literal)*) => {
        $(access_stub!(stringify!($name), size: $size, write: $write, note_miss, note_miss);)*
        unsafe extern "C" {
            $(safe fn $name(address: usize);)*
        }
        const HOOKS: &[(extern "C" fn(usize), usize, bool)] = &[$(($name, $size, $write)),*];
    };
}

twins!(twin_r1 1 false twin_r2 2 false twin_r4 4 false twin_r8 8 false
       twin_w1 1 true twin_w2 2 true twin_w4 4 true twin_w8 8 true);

#[test]
fn the_hooks_hit_just_when_the_pair_includes_the_access() {
    let base = addresses(1) + 4096;
    let epoch = |thread, timestamp| Epoch::new(ThreadId(thread), Timestamp(timestamp));
    let own = epoch(7, 9);
    set_current_epoch(Some(own));
    let cells = |kinds: [AccessKind; 2]| {
        let mut cells = vec![Cell::EMPTY];
        for epoch in [own, epoch(7, 8), epoch(6, 9)] {
            for bytes in [0xff, 0x0f, 0xf0, 0x3c, 0x81, 0xfe] {
                cells.extend(kinds.map(|kind| Cell::new(epoch, kind, Bytes(bytes))));
            }
        }
        cells
    };
    let (word, mut hits) = (Word::at(base), 0);
    for write in cells([AccessKind::Write, AccessKind::AtomicWrite])
        .into_iter()
        .chain([FREED])
    {
        for read in cells([AccessKind::Read, AccessKind::AtomicRead]) {
            word.primary()
                .write
                .set(Value::new(write, MORE_READS | MORE_WRITES));
            word.primary().read.set_cell(read);
            for (&(hook, size, writes), start) in HOOKS
                .iter()
                .flat_map(|hook| (base..base + 8).map(move |start| (hook, start)))
            {
                let kind = if writes {
                    AccessKind::Write
                } else {
                    AccessKind::Read
                };
                let access = Cell::new(own, kind, Bytes::first_of(start, start + size));
                hook(start);
                let hit = !MISSED.replace(false);
                let included = write.subsumes(access) || read.subsumes(access);
                assert_eq!(
                    word.primary().is_hit(access),
                    included,
                    "{access:?} on {write:?}, {read:?}"
                );
                assert_eq!(
                    hit,
                    included && start + size <= base + 8,
                    "{access:?} on {write:?}, {read:?}"
                );
                let atomic = Cell::from_bits(access.to_bits() | Cell::ATOMIC);
                assert_eq!(
                    word.primary().is_hit(atomic),
                    write.subsumes(atomic) || read.subsumes(atomic)
                );
                hits += usize::from(hit);
            }
        }
    }
    assert!(hits > 1000);
}

access_stub!("twin_r16", size: 16, write: false, note_miss, note_miss);
access_stub!("twin_w16", size: 16, write: true, note_miss, note_miss);

#[test]
fn a_hook_of_two_words_hits_only_if_both_do() {
    unsafe extern "C" {
        safe fn twin_r16(address: usize);
        safe fn twin_w16(address: usize);
    }
    let (base, [thread]) = (addresses(1), strangers());
    set_current_epoch(Some(thread.epoch()));
    let hits = |hook: extern "C" fn(usize), address: usize| {
        hook(address);
        !MISSED.replace(false)
    };
    for (start, kind) in [(base + 8, AccessKind::Read), (base + 64, AccessKind::Write)] {
        assert_eq!(conflicts(start..start + 16, kind, &thread), NONE);
        for address in start - 8..start + 16 {
            assert_eq!(hits(twin_r16, address), address == start);
            assert_eq!(
                hits(twin_w16, address),
                address == start && kind == AccessKind::Write
            );
        }
    }
}
