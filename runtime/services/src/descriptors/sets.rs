//! What epoll sets hold. An event names no descriptor, only the word that was registered with it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::c_int;

use racewarden_detect::thread::Thread;
use racewarden_sys::lock::Mutex;
use smallvec::SmallVec;

use super::channel::{Channel, Route};
use super::{Check, State, find};

pub static SETS: Mutex<Sets, { racewarden_sys::rank::EPOLL_SETS }> = Mutex::new(Sets {
    members: BTreeMap::new(),
    by_word: BTreeSet::new(),
});

/// A set is known by its channel, which its duplicates share. A member that is closed without being
/// removed stays until its number is registered again, since a duplicate may keep it alive.
pub struct Sets {
    members: BTreeMap<(Channel, c_int), (u64, State)>,
    by_word: BTreeSet<(Channel, u64, c_int)>,
}

/// Comes before `member` is added or changed, or, with no `word`, removed.
pub fn register(thread: &mut Thread, set: Route, member: c_int, word: Option<u64>) {
    let (set, state) = (set.both, find(thread, member, Check::Never));
    let mut sets = SETS.lock();
    if let Some((old, _)) = sets.members.remove(&(set, member)) {
        sets.by_word.remove(&(set, old, member));
    }
    if let Some(word) = word {
        sets.members.insert((set, member), (word, state));
        sets.by_word.insert((set, word, member));
    }
}

/// The thread has been told that the member with `word` can be read.
pub fn receive_event(thread: &mut Thread, set: Route, word: u64) {
    let (set, sets) = (set.both, SETS.lock());
    let with_word = sets.by_word.range((set, word, 0)..=(set, word, c_int::MAX));
    let mut found: SmallVec<[_; 2]> = with_word
        .filter_map(|&(_, _, member)| Some((member, sets.members.get(&(set, member))?.1)))
        .collect();
    // Another thread has just changed the word, so it could be any.
    if found.is_empty() {
        let all = sets.members.range((set, 0)..=(set, c_int::MAX));
        found.extend(all.map(|(&(_, member), &(_, state))| (member, state)));
    }
    drop(sets);
    for (member, mut state) in found {
        if state.has(State::PROVISIONAL) {
            state = find(thread, member, Check::Never);
        }
        state.route().receive(thread);
    }
}
