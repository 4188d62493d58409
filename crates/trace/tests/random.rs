//! Seeded random traces: JSON Lines against detectors that have no clocks, and STD against itself.

mod support;

use std::collections::{BTreeSet, VecDeque};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use racewarden_engine::reference::{ATOMICS, Execution, Naive, Op, Step};
use racewarden_engine::{AccessKind, LockMode, Order};
use racewarden_report::Kind;
use racewarden_trace::Options;
use serde_json::{Value, json};
use support::{analyse, analyse_with, lines};

/// The memory straddles two of the store's pages.
const BASE: usize = 0x1000 - 24;

fn line(step: Step, children: &mut usize) -> Value {
    let order = |order| match order {
        Order::Relaxed => "relaxed",
        Order::Acquire => "acquire",
        Order::Release => "release",
        Order::AcqRel => "acq_rel",
        Order::SeqCst => "seq_cst",
    };
    let mut line = match step.op {
        Op::Plain(access) if access.kind == AccessKind::Read => json!({"op": "read"}),
        Op::Plain(_) => json!({"op": "write"}),
        Op::Load(_, it) => json!({"op": "load", "order": order(it)}),
        Op::Store(_, it) => json!({"op": "store", "order": order(it)}),
        Op::Modify(_, it) => json!({"op": "rmw", "order": order(it)}),
        Op::Fence(it) => json!({"op": "fence", "order": order(it)}),
        Op::Lock(lock, LockMode::Exclusive) => json!({"op": "lock", "target": lock}),
        Op::Lock(lock, _) => json!({"op": "read_lock", "target": lock}),
        Op::Unlock(lock, LockMode::Exclusive) => json!({"op": "unlock", "target": lock}),
        Op::Unlock(lock, _) => json!({"op": "read_unlock", "target": lock}),
        Op::Spawn => {
            *children += 1;
            json!({"op": "fork", "target": children})
        }
        Op::Join(other) => json!({"op": "join", "target": other}),
        Op::Vanish => json!({"op": "exit"}),
    };
    if let Some(access) = step.op.access() {
        (line["address"], line["size"]) = (json!(BASE + access.offset), json!(access.size));
    }
    line["thread"] = json!(step.thread);
    line
}

/// Each event's line is its index.
fn text(events: impl IntoIterator<Item = Value>) -> String {
    let line = |(index, mut event): (usize, Value)| {
        event["at"] = json!(format!("trace:{index}"));
        format!("{event}\n")
    };
    events.into_iter().enumerate().map(line).collect()
}

/// A plain write ends an atomic's release sequences, which the naive detector does not know.
fn sparing_atomics(mut step: Step) -> Step {
    if let Op::Plain(access) = &mut step.op
        && (ATOMICS.iter()).any(|it| (access.offset..access.offset + access.size).contains(&it.0))
    {
        access.kind = AccessKind::Read;
    }
    step
}

/// The unreceived sends with their threads, the count of sends, the receives and the close.
type Channel = (VecDeque<(usize, usize)>, usize, Vec<usize>, Option<usize>);

/// Go's rules as edges between events, with the set of events before each.
#[derive(Default)]
struct Graph {
    events: Vec<Value>,
    before: Vec<u128>,
    /// What comes before each thread's next event.
    known: [u128; 4],
    is_sending: [bool; 4],
    /// One for each capacity.
    channels: [Channel; 3],
}

impl Graph {
    fn add(&mut self, thread: usize, op: &str, target: usize, after: Option<usize>) -> usize {
        let index = self.events.len();
        self.known[thread] |= 1 << index | after.map_or(0, |it| self.before[it]);
        self.before.push(self.known[thread]);
        (self.events)
            .push(json!({"thread": thread, "op": op, "target": target, "capacity": target}));
        index
    }

    /// Does nothing if the thread could not do this now.
    fn wish(&mut self, thread: usize, op: &str, target: usize) {
        let (mut sends, mut sent, mut receives, mut close) = self.channels[target].clone();
        match op {
            _ if self.is_sending[thread] => {}
            "send" if close.is_none() && (target == 0 || sends.len() < target) => {
                let room = sent.checked_sub(target).filter(|_| target > 0);
                let send = self.add(thread, op, target, room.map(|nth| receives[nth]));
                sends.push_back((thread, send));
                (sent, self.is_sending[thread]) = (sent + 1, target == 0);
            }
            "recv" if !sends.is_empty() => {
                let (sender, send) = sends.pop_front().unwrap();
                receives.push(self.add(thread, op, target, Some(send)));
                if target == 0 {
                    self.known[sender] |= self.known[thread];
                    self.is_sending[sender] = false;
                }
            }
            "recv" if close.is_some() => drop(self.add(thread, op, target, close)),
            "close" if close.is_none() => close = Some(self.add(thread, op, target, None)),
            "read" | "write" => drop(self.add(thread, op, target, None)),
            _ => {}
        }
        self.channels[target] = (sends, sent, receives, close);
    }

    fn is_race(&self, later: usize, earlier: usize) -> bool {
        let [one, other] = [later, earlier].map(|index| &self.events[index]);
        let ops = [one, other].map(|event| event["op"].as_str().unwrap());
        matches!(ops, ["write", "read" | "write"] | ["read", "write"])
            && one["target"] == other["target"]
            && self.before[later] >> earlier & 1 == 0
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn races_are_those_of_the_naive_detector(execution in Execution::strategy(), lockset: bool) {
        let steps: Vec<_> = execution.steps().into_iter().map(sparing_atomics).collect();
        let mut children = 0;
        let trace = text(steps.iter().map(|&step| line(step, &mut children)));
        let results = analyse_with(trace, Options { lockset, ..Options::default() });
        let races = results.findings.iter().filter(|it| it.kind == Kind::DataRace);
        let reported: BTreeSet<_> = races.map(|race| lines(race)[0] as usize).collect();
        let mut naive = Naive::default();
        for (index, step) in steps.into_iter().enumerate() {
            let truth = naive.step(step);
            match reported.contains(&index) {
                true => prop_assert!(truth.racy != 0, "invented at {index}"),
                false => prop_assert!(truth.racy & !truth.repeated == 0, "missed at {index}"),
            }
        }
    }

    #[test]
    fn std_reads_the_same_a_word_at_a_time(
        lines in prop::collection::vec(
            r"(T[01]|thread[78]8?)\|(r|w|acq|rel)\([a-b()\[é]{1,13}\)\|(-?[0-9]{1,9}|[0-9]{1,3})",
            0..60,
        ),
        last in r"T0\|[rwx]\([a |]{0,2}\)?\|[/-:]{0,3}",
    ) {
        // Only a line that ends in a bare line feed can take the quick way.
        let [quick, plain] = ["\n", "\r\n"].map(|ending| {
            let trace = format!("T0|r(a)|1{ending}{}{ending}{last}{ending}{:48}", lines.join(ending), "");
            let mut text = Vec::new();
            let outcome = racewarden_trace::convert(&mut trace.as_bytes(), &mut text).unwrap();
            (String::from_utf8(text).unwrap(), outcome.err())
        });
        prop_assert_eq!(quick, plain);
    }

    #[test]
    fn channels_order_what_go_says_they_do(
        wishes in prop::collection::vec((0..4usize, 0..40usize, 0..3usize), 0..120),
        threads in 2..=4usize,
    ) {
        let mut graph = Graph::default();
        (0..3).for_each(|capacity| _ = graph.add(0, "channel", capacity, None));
        for (thread, op, target) in wishes {
            let op = match op {
                0 => "close",
                1..3 => "write",
                3..7 => "read",
                7..22 => "send",
                _ => "recv",
            };
            graph.wish(thread % threads, op, target);
        }
        let results = analyse(text(graph.events.clone()));
        for pair in results.findings.iter().map(lines) {
            prop_assert!(graph.is_race(pair[0] as usize, pair[1] as usize), "invented {pair:?}");
        }
        // Each variable's first race must be found where it happens.
        let mut racy = BTreeSet::new();
        for later in 0..graph.events.len() {
            if (0..later).any(|earlier| graph.is_race(later, earlier))
                && racy.insert(graph.events[later]["target"].as_u64())
            {
                let is_it = |race| lines(race)[0] as usize == later;
                prop_assert!(results.findings.iter().any(is_it), "missed at {later}");
            }
        }
        prop_assert_eq!(results.stats.racy_variables, Some(racy.len() as u64));
    }
}
