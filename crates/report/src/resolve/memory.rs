//! Resolves races, lockset violations, uses after free and double frees.

use racewarden_symbolize::Target;

use super::draft::Draft;
use crate::raw::{self, Action, RawAccess, RawEvent, Region};
use crate::{Finding, Kind, Place};

impl Draft<'_> {
    pub(super) fn conflict(
        mut self,
        kind: Kind,
        access: &RawAccess,
        earlier: &RawAccess,
        place: &raw::Place,
    ) -> Finding {
        let ([now, before], size) = match &place.region {
            Region::Descriptor { opened, .. } => {
                let nouns = [access, earlier].map(|it| descriptor_noun(it, opened.as_ref()));
                (nouns, None)
            }
            _ => ([access.action, earlier.action].map(noun), Some(access.size)),
        };
        let first = self.event(now, &access.event);
        let second = self.event(&format!("earlier {before}"), &earlier.event);
        let place = self.data(
            &place.region,
            shared_bytes(place.address, &[access, earlier]),
            "allocation",
        );
        self.locks(first, access);
        self.locks(second, earlier);
        let subject = place.memory.subject();
        let fault = match kind {
            Kind::LocksetViolation => "shares no lock with",
            _ => "races with",
        };
        let message = format!("{now} of {subject} {fault} an earlier {before}");
        self.finish(kind, message, Some(place), size)
    }

    pub(super) fn use_after_free(mut self, access: &RawAccess, block: &raw::HeapBlock) -> Finding {
        let action = noun(access.action);
        let event = self.event(action, &access.event);
        self.earlier_free(block);
        let bytes = shared_bytes(access.address, &[access]);
        let place = self.data(&Region::Heap(block.clone()), bytes, "allocation");
        self.locks(event, access);
        let message = format!("{action} of {} after it was freed", place.memory.subject());
        self.finish(Kind::UseAfterFree, message, Some(place), Some(access.size))
    }

    pub(super) fn double_free(mut self, free: &RawEvent, block: &raw::HeapBlock) -> Finding {
        self.event("free", free);
        self.earlier_free(block);
        let place = Place {
            address: block.address,
            memory: self.in_block(block.address, block, "allocation"),
            variable: None,
        };
        let message = format!("free of {} that was already freed", place.memory.subject());
        self.finish(Kind::DoubleFree, message, Some(place), None)
    }

    fn earlier_free(&mut self, block: &raw::HeapBlock) {
        match &block.freed {
            Some(freed) => {
                self.event("earlier free", freed);
            }
            None => self.note("the block has been reused, so the stack of its free is gone".into()),
        }
    }
}

/// The bytes from `address` on that all of `accesses` touched.
fn shared_bytes(address: u64, accesses: &[&RawAccess]) -> Target {
    let ends = accesses.iter().map(|it| it.address.saturating_add(it.size));
    Target {
        address,
        size: ends.min().unwrap_or(0).saturating_sub(address).max(1),
        is_lock: false,
    }
}

fn noun(action: Action) -> &'static str {
    match action {
        Action::Read => "read",
        Action::Write => "write",
        Action::AtomicRead => "atomic read",
        Action::AtomicWrite => "atomic write",
        Action::Allocate => "allocation",
        Action::Free => "free",
    }
}

/// What a message calls an access to a descriptor that was `opened` there. The runtime records a
/// use as a read, and opening and closing as writes.
fn descriptor_noun(access: &RawAccess, opened: Option<&RawEvent>) -> &'static str {
    let stack = &access.event.stack;
    match access.action {
        Action::Read => "use",
        _ if stack.is_empty() && opened.is_some() => "opening or close",
        _ if opened.is_some_and(|opened| opened.stack.first() == stack.first()) => "opening",
        _ => "close",
    }
}
