//! Pages by their numbers.
//!
//! Finding a page in a library's hash table takes longer than checking the access. Pages in use are
//! mostly neighbours, so here the number's low bits choose a slot, and only the pages that meet in
//! one go to such a table.

use rustc_hash::FxHashMap;

const LEAST_SLOTS: usize = 16;

pub(super) struct Pages<P> {
    /// A power of two long, and at most half full.
    slots: Vec<Option<(u64, Box<P>)>>,
    displaced: FxHashMap<u64, Box<P>>,
    len: usize,
}

impl<P> Default for Pages<P> {
    fn default() -> Self {
        Self::with_slots(LEAST_SLOTS)
    }
}

impl<P> Pages<P> {
    fn with_slots(count: usize) -> Self {
        Self {
            slots: std::iter::repeat_with(|| None).take(count).collect(),
            displaced: FxHashMap::default(),
            len: 0,
        }
    }

    #[inline(always)]
    fn index(&self, number: u64) -> usize {
        number as usize & (self.slots.len() - 1)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, number: u64) -> Option<&mut P> {
        let index = self.index(number);
        match &mut self.slots[index] {
            Some((known, page)) if *known == number => Some(page),
            _ => find_displaced(&mut self.displaced, number),
        }
    }

    /// The page in the slot of `number`, which is mostly that one.
    #[inline(always)]
    pub(super) fn probable(&self, number: u64) -> Option<&P> {
        self.slots[self.index(number)].as_ref().map(|it| &*it.1)
    }

    /// Adds a page that is not there.
    pub(super) fn insert(&mut self, number: u64, page: Box<P>) {
        if 2 * self.len == self.slots.len() {
            let old = std::mem::replace(self, Self::with_slots(2 * self.slots.len()));
            for (number, page) in old.slots.into_iter().flatten().chain(old.displaced) {
                self.insert(number, page);
            }
        }
        self.len += 1;
        let index = self.index(number);
        if let Some((number, page)) = self.slots[index].replace((number, page)) {
            self.displaced.insert(number, page);
        }
    }

    pub(super) fn remove(&mut self, number: u64) -> Option<Box<P>> {
        let index = self.index(number);
        let in_slot = self.slots[index].take_if(|(known, _)| *known == number);
        let page = (in_slot.map(|(_, page)| page)).or_else(|| self.displaced.remove(&number))?;
        self.len -= 1;
        Some(page)
    }
}

#[inline(never)]
fn find_displaced<P>(displaced: &mut FxHashMap<u64, Box<P>>, number: u64) -> Option<&mut P> {
    displaced.get_mut(&number).map(|page| &mut **page)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_that_meet_in_a_slot_stay_apart_as_it_grows() {
        let numbers = || (0..300u64).map(|step| step / 3 + ((step % 3) << 40));
        let mut pages = Pages::default();
        numbers().for_each(|number| pages.insert(number, Box::new(number)));
        for number in numbers() {
            assert_eq!(pages.get_mut(number).copied(), Some(number));
            assert_eq!(pages.remove(number), Some(Box::new(number)));
            assert_eq!(pages.get_mut(number), None);
        }
        assert!(pages.is_empty());
    }
}
