//! Every choice of one schedule: who runs next, which store a load reads, who wakes and when.
//!
//! All follow from one seed and from the questions asked, never from an address or a clock. So a
//! replay is the same seed again, and a digest of the questions tells whether it kept to the path.

mod rng;
mod strategy;

pub use rng::Rng;
use strategy::Strategy;

/// The former name of [`Rng`].
#[deprecated(note = "use `Rng`")]
pub type Dice = Rng;

/// Past this many steps, threads take ever longer turns, since a switch costs many steps' time.
const STEPS_PER_QUANTUM: u64 = 1 << 13;

/// What a thread's next step does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It may change nothing, so a long run of these is a spin.
    Looks,
    /// It changes something that other threads can see.
    Changes,
    /// It asks that others run.
    Yields,
}

/// What a schedule knows of one thread.
#[derive(Clone, Debug)]
pub struct Runner {
    priority: i64,
    /// For how many steps it has been ready and not chosen.
    passed_over: u64,
    /// Its steps since it last changed anything.
    looks: u64,
}

impl Runner {
    fn draw_priority(rng: &mut Rng) -> i64 {
        (rng.next_u64() >> 2) as i64
    }
}

fn demote(runners: &mut [&mut Runner], index: usize) {
    let lowest = runners.iter().map(|it| it.priority).fold(0, i64::min);
    runners[index].priority = lowest - 1;
}

/// One schedule.
pub struct Schedule {
    rng: Rng,
    strategy: Box<dyn Strategy>,
    /// After this many looks in a row, a thread is taken to spin.
    spin_length: u64,
    /// No thread that is ready is passed over for more steps than this.
    patience: u64,
    /// Each of these happens once in so many chances, or never if that is 0.
    staleness: usize,
    spuriousness: usize,
    haste: usize,
    steps: u64,
    /// The steps since any thread changed anything.
    looks: u64,
    digest: u64,
}

impl Schedule {
    /// The schedule that `seed` stands for.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::new(seed);
        Self {
            strategy: strategy::draw(&mut rng),
            spin_length: rng.one_of(&[8, 32, 128]),
            patience: rng.one_of(&[256, 1024, 4096]),
            staleness: rng.one_of(&[0, 2, 2, 4]),
            spuriousness: rng.one_of(&[0, 0, 4, 16]),
            haste: rng.one_of(&[0, 0, 2, 16]),
            rng,
            steps: 0,
            looks: 0,
            digest: 0,
        }
    }

    /// A new thread.
    pub fn enrol(&mut self) -> Runner {
        Runner {
            priority: Runner::draw_priority(&mut self.rng),
            passed_over: 0,
            looks: 0,
        }
    }

    /// How many steps have been taken.
    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// How many steps have been taken since one changed anything.
    pub fn idle_steps(&self) -> u64 {
        self.looks
    }

    /// Stands for all the steps and choices so far.
    pub fn digest(&self) -> u32 {
        (self.digest >> u32::BITS) as u32
    }

    fn note(&mut self, fact: u64) {
        self.digest = Rng::new(self.digest ^ fact).next_u64();
    }

    fn quantum(&self) -> u64 {
        1 + self.steps / STEPS_PER_QUANTUM
    }

    /// Counts a step that `runner`, which is thread `number`, is about to take. Gives `None` if it
    /// just goes on, and otherwise whether it gives way in the [`pick`](Self::pick) that must follow.
    pub fn step(&mut self, number: u64, runner: &mut Runner, step: Step) -> Option<bool> {
        self.steps += 1;
        self.note(number << 2 | step as u64);
        (self.looks, runner.looks) = (self.looks + 1, runner.looks + 1);
        if step == Step::Changes {
            self.changed(runner);
        }
        let spins = runner.looks > 0
            && runner
                .looks
                .is_multiple_of(self.spin_length * self.quantum());
        // A yield is only a hint.
        let gives_way = spins || step == Step::Yields && !self.rng.one_in(8);
        (gives_way || self.steps.is_multiple_of(self.quantum())).then_some(gives_way)
    }

    /// The runner's last step turned out to change something.
    pub fn changed(&mut self, runner: &mut Runner) {
        (self.looks, runner.looks) = (0, 0);
    }

    /// The index of the runner that goes next. `runners` is not empty, and is in order of creation.
    /// `current` is the one that asks, if it can go on, and whether it gives way.
    pub fn pick(&mut self, runners: &mut [&mut Runner], current: Option<(usize, bool)>) -> usize {
        let starved = runners.iter().position(|it| it.passed_over > self.patience);
        let chosen = match (starved, current) {
            _ if runners.len() == 1 => 0,
            (Some(starved), _) => {
                let highest = runners.iter().map(|it| it.priority).fold(0, i64::max);
                runners[starved].priority = highest + 1;
                starved
            }
            (None, Some((current, true))) => {
                demote(runners, current);
                runners[..=current].rotate_right(1);
                let other = self.strategy.pick(&mut self.rng, &mut runners[1..], None);
                runners[..=current].rotate_left(1);
                other + usize::from(other >= current)
            }
            _ => (self.strategy).pick(&mut self.rng, runners, current.map(|it| it.0)),
        };
        let quantum = self.quantum();
        runners.iter_mut().for_each(|it| it.passed_over += quantum);
        runners[chosen].passed_over = 0;
        chosen
    }

    /// The age of the store that a load reads, up to `oldest`.
    pub fn age_to_read(&mut self, oldest: usize) -> usize {
        if oldest == 0 || !self.rng.one_in(self.staleness) {
            return 0;
        }
        let age = 1 + self.rng.below(oldest);
        self.note(!(age as u64));
        age
    }

    /// Which of `count` waiters a signal wakes.
    pub fn waiter_to_wake(&mut self, count: usize) -> usize {
        self.rng.below(count)
    }

    /// Whether a wait ends, or a weak compare-exchange fails, for no reason.
    pub fn is_spurious(&mut self) -> bool {
        self.rng.one_in(self.spuriousness)
    }

    /// Whether the threads that could run are held up until the next sleep or timeout ends.
    pub fn hurries(&mut self) -> bool {
        self.rng.one_in(self.haste)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The thread of each step, when `threads` threads take `steps` steps of one sort in all.
    fn run(seed: u64, threads: usize, steps: usize, step: Step) -> (Vec<usize>, u32) {
        let mut schedule = Schedule::new(seed);
        let mut runners: Vec<_> = (0..threads).map(|_| schedule.enrol()).collect();
        let mut current = 0;
        let mut next = |_| {
            if let Some(gives_way) = schedule.step(current as u64, &mut runners[current], step) {
                let mut ready: Vec<_> = runners.iter_mut().collect();
                current = schedule.pick(&mut ready, Some((current, gives_way)));
            }
            current
        };
        ((0..steps).map(&mut next).collect(), schedule.digest())
    }

    #[test]
    fn a_seed_is_one_schedule_and_the_digest_tells_schedules_apart() {
        let runs: Vec<_> = (0..200)
            .map(|seed| run(seed, 3, 30, Step::Changes))
            .collect();
        for (seed, (path, digest)) in runs.iter().enumerate() {
            assert_eq!(run(seed as u64, 3, 30, Step::Changes), runs[seed]);
            let is_same = |other: &Vec<usize>| other[..29] == path[..29];
            assert!(runs.iter().all(|it| is_same(&it.0) == (it.1 == *digest)));
        }
    }

    #[test]
    fn no_thread_starves() {
        for (step, longest_wait) in [
            (Step::Changes, 4200),
            (Step::Looks, 4200),
            (Step::Yields, 400),
        ] {
            for seed in 0..30 {
                let (path, _) = run(seed, 4, 20_000, step);
                for thread in 0..4 {
                    let wait = path.split(|&it| it == thread).map(<[_]>::len).max();
                    assert!(wait < Some(longest_wait), "{seed} {step:?} {wait:?}");
                }
            }
        }
    }

    #[test]
    fn a_long_run_of_one_thread_fits_between_any_two_steps_of_another() {
        for before in [1, 5, 20] {
            let fits = |path: &[usize]| {
                let runs = path.chunk_by(|a, b| a == b).collect::<Vec<_>>();
                let mut own_steps = 0;
                runs.iter().any(|run| {
                    own_steps += if run[0] == 0 { run.len() } else { 0 };
                    run[0] == 1 && own_steps == before && run.len() >= 20
                })
            };
            let hits = (0..2000).filter(|&seed| fits(&run(seed, 2, 100, Step::Changes).0));
            assert!(hits.count() >= 10, "{before}");
        }
    }
}
