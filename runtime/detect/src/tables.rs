//! What the two tables keep for an address: the state of a lock or an atomic, and what the lockset
//! analysis knows of a word.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use racewarden_engine::lockset::LocksetState;
use racewarden_engine::{BarrierPhase, SyncState};
use racewarden_store::stacks::StackId;
use racewarden_store::sync::{Stored, SyncPool};
use racewarden_store::tags::WordTag;
use racewarden_sys::rank;

use crate::problem::LockSite;

pub static OBJECT_POOL: SyncPool<Object, { rank::SYNC_POOL }> = SyncPool::new(Vec::new());
pub static LOCKSET_POOL: SyncPool<LocksetRecord, { rank::LOCKSET_POOL }> =
    SyncPool::new(Vec::new());

/// One meeting at a barrier. It outlives the barrier, which any party may destroy as soon as it leaves.
#[derive(Default)]
pub struct Phase {
    /// The word on which the parties wait. It belongs to the layer that does the waiting.
    pub is_over: AtomicU32,
    pub(crate) released: OnceLock<BarrierPhase>,
}

/// What the runtime keeps for a few objects, besides the engine's state.
#[derive(Default)]
pub struct Attachment {
    /// For a barrier, the phase that is filling.
    pub(crate) phase: Option<Arc<Phase>>,
    /// Not 0 once the object's [identity](crate::objects::identity) has been asked for.
    pub(crate) identity: u64,
    /// A word that a wrapper of a library [keeps](crate::objects::set_note) with it.
    pub(crate) note: usize,
}

/// A lock, an atomic or anything else that threads synchronise through.
#[derive(Default)]
pub struct Object(SyncState<StackId, Attachment>);

#[derive(Default)]
#[repr(align(64))]
pub struct CacheLine;

// SAFETY: only this type names the tag.
unsafe impl Stored for Object {
    const TAG: WordTag = WordTag::Sync;
    type Alignment = CacheLine;

    #[inline(always)]
    fn digest(&self) -> u64 {
        self.0.release_epoch().to_bits()
    }
}

impl Deref for Object {
    type Target = SyncState<StackId, Attachment>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Object {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// The accesses to one word, with their locks.
#[derive(Default)]
pub struct LocksetRecord(pub(crate) LocksetState<LockSite, StackId>);

// SAFETY: only this type names the tag.
unsafe impl Stored for LocksetRecord {
    const TAG: WordTag = WordTag::Lockset;
    type Alignment = ();

    #[inline(always)]
    fn digest(&self) -> u64 {
        0
    }
}
