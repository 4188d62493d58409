//! A value for each word of memory.
//!
//! Words are kept one by one in the pages that a short access has touched. Elsewhere one value
//! stands for a whole run of pages, so an access costs what it meets and not its length.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use racewarden_engine::{Bytes, WORD_BYTES};

use super::pages::Pages;

pub(super) const WORD: u64 = WORD_BYTES as u64;
const PAGE_WORDS: usize = 32;
const PAGE: u64 = PAGE_WORDS as u64 * WORD;

#[derive(Default)]
pub(super) struct Store<T> {
    pages: Pages<[T; PAGE_WORDS]>,
    /// The addresses of the pages.
    in_order: BTreeSet<u64>,
    /// The end and the value of each, by its start. None overlaps a page.
    runs: BTreeMap<u64, (u64, T)>,
}

/// The whole pages in `bytes`, or else nothing at its end.
fn whole_pages(bytes: &Range<u64>) -> Range<u64> {
    let pages = bytes.start.next_multiple_of(PAGE)..bytes.end / PAGE * PAGE;
    if pages.is_empty() {
        return bytes.end..bytes.end;
    }
    pages
}

/// The words of a range, with the bytes of each that lie in it.
fn words(bytes: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
    let next = |start: &u64| Some(start / WORD * WORD + WORD);
    let starts = std::iter::successors(Some(bytes.start), next);
    starts.take_while(move |&it| it < bytes.end).map(move |it| {
        let covered = Bytes::first_of(it as usize, bytes.end as usize);
        (it / WORD * WORD, covered)
    })
}

fn index(word: u64) -> usize {
    (word % PAGE / WORD) as usize
}

impl<T: Clone + Default> Store<T> {
    /// The value of the word that holds `address`.
    #[inline(always)]
    pub(super) fn word(&mut self, address: u64) -> &mut T {
        if self.existing_word(address).is_none() {
            self.add_page(address / PAGE * PAGE);
        }
        self.existing_word(address).expect("its page is there")
    }

    /// The value of the word that holds `address`, if that word is kept by itself.
    #[inline(always)]
    pub(super) fn existing_word(&mut self, address: u64) -> Option<&mut T> {
        Some(&mut self.pages.get_mut(address / PAGE)?[index(address)])
    }

    /// The value of the word that holds `address`, or of another, or none. It serves to prefetch.
    #[inline(always)]
    pub(super) fn probable_word(&self, address: u64) -> Option<&T> {
        Some(&self.pages.probable(address / PAGE)?[index(address)])
    }

    #[cold]
    fn add_page(&mut self, start: u64) {
        self.in_order.insert(start);
        split(&mut self.runs, &(start..start + PAGE));
        let (_, value) = self.runs.remove(&start).unwrap_or_default();
        let page = Box::new(std::array::from_fn(|_| value.clone()));
        self.pages.insert(start / PAGE, page);
    }

    /// Visits the values of `bytes`, each with the first word that it stands for.
    pub(super) fn each(&mut self, bytes: Range<u64>, mut visit: impl FnMut(u64, Bytes, &mut T)) {
        let whole = whole_pages(&bytes);
        for (word, covered) in words(bytes.start..whole.start).chain(words(whole.end..bytes.end)) {
            visit(word, covered, self.word(word));
        }
        if whole.is_empty() {
            return;
        }
        split(&mut self.runs, &whole);
        let mut next = whole.start;
        while next < whole.end {
            if let Some(page) = self.pages.get_mut(next / PAGE) {
                let values = (next..).step_by(WORD_BYTES).zip(page.iter_mut());
                values.for_each(|(word, value)| visit(word, Bytes::ALL, value));
                next += PAGE;
                continue;
            }
            let page = self.in_order.range(next..whole.end).next();
            let run = self.runs.range(next + 1..whole.end).next().map(|it| it.0);
            let gap_end = *page.into_iter().chain(run).min().unwrap_or(&whole.end);
            let (end, value) = self.runs.entry(next).or_insert((gap_end, T::default()));
            visit(next, Bytes::ALL, value);
            next = *end;
        }
    }

    /// Takes away the values of the whole words in `bytes`, and shows them to `visit`.
    pub(super) fn clear(&mut self, bytes: Range<u64>, mut visit: impl FnMut(u64, T)) {
        let bytes = bytes.start.next_multiple_of(WORD)..bytes.end / WORD * WORD;
        if bytes.is_empty() || self.pages.is_empty() && self.runs.is_empty() {
            return;
        }
        let whole = whole_pages(&bytes);
        for (word, _) in words(bytes.start..whole.start).chain(words(whole.end..bytes.end)) {
            let run = || self.runs.range(..=word).next_back();
            if self.pages.get_mut(word / PAGE).is_some()
                || run().is_some_and(|(_, (end, _))| word < *end)
            {
                visit(word, std::mem::take(self.word(word)));
            }
        }
        if whole.is_empty() {
            return;
        }
        for start in self.in_order.extract_if(whole.clone(), |_| true) {
            let page = self
                .pages
                .remove(start / PAGE)
                .into_iter()
                .flat_map(|page| *page);
            let values = (start..).step_by(WORD_BYTES).zip(page);
            values.for_each(|(word, value)| visit(word, value));
        }
        split(&mut self.runs, &whole);
        for (start, (_, value)) in self.runs.extract_if(whole, |_, _| true) {
            visit(start, value);
        }
    }
}

/// Cuts the runs that cross either end of `pages`.
fn split<T: Clone>(runs: &mut BTreeMap<u64, (u64, T)>, pages: &Range<u64>) {
    for at in [pages.start, pages.end] {
        if let Some((_, (end, value))) = runs.range_mut(..at).next_back()
            && at < *end
        {
            let rest = (std::mem::replace(end, at), value.clone());
            runs.insert(at, rest);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    const WORDS: u64 = 6 * PAGE_WORDS as u64;

    proptest! {
        #![proptest_config(Config {
            rng_seed: RngSeed::Fixed(6),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn it_holds_what_an_array_would(
            steps in prop::collection::vec((0..WORDS, 0..WORDS, any::<bool>(), 0..4), 0..12)
        ) {
            let (mut store, mut array) = (Store::<u64>::default(), [0; WORDS as usize]);
            for (step, (one, other, is_aligned, what)) in (1..).zip(steps) {
                let unit = if is_aligned { PAGE_WORDS as u64 } else { 1 };
                let [start, end] = [one.min(other), one.max(other)].map(|it| it / unit * unit);
                let values = &mut array[start as usize..end as usize];
                if what == 0 {
                    store.clear(start * WORD..end * WORD, |_, _| {});
                    values.fill(0);
                } else {
                    store.each(start * WORD..end * WORD, |_, _, it| *it = *it * 13 + step);
                    values.iter_mut().for_each(|it| *it = *it * 13 + step);
                }
            }
            for (word, value) in (0..).zip(array) {
                prop_assert_eq!(*store.word(word * WORD), value);
            }
        }
    }
}
