//! The one source of chance. Tokens that users keep depend on every bit of it.

/// Steele, Lea and Flood's SplitMix64.
#[derive(Clone, Debug)]
pub struct Rng(u64);

impl Rng {
    const GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

    /// Rng whose throws follow from `seed`.
    pub const fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// Throw number `index` of these rng, from 0. No two indices give the same.
    pub fn nth(&self, index: u64) -> u64 {
        Self(self.0.wrapping_add(index.wrapping_mul(Self::GAMMA))).next_u64()
    }

    /// Any number.
    pub fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(Self::GAMMA);
        let bits = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    }

    /// A number below `count`, which is not 0. With one choice, nothing is thrown.
    pub fn below(&mut self, count: usize) -> usize {
        match count {
            1 => 0,
            _ => ((u128::from(self.next_u64()) * count as u128) >> u64::BITS) as usize,
        }
    }

    /// True once in `times`, and never if that is 0.
    pub fn one_in(&mut self, times: usize) -> bool {
        times != 0 && self.below(times) == 0
    }

    pub(super) fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_throws_are_splitmix64s() {
        let mut rng = Rng::new(0);
        let throws = [rng.next_u64(), rng.next_u64()];
        assert_eq!(throws, [0xe220_a839_7b1d_cdaf, 0x6e78_9e6a_a1b9_65f4]);
        assert_eq!(Rng::new(0).nth(1), throws[1]);
    }
}
