//! The rules that the runtime and the replay share.

use crate::SyncState;

#[test]
fn an_address_takes_little_room() {
    assert!(size_of::<SyncState<u32>>() <= 112);
}
