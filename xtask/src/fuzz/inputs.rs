//! Random traces. They are well formed, but pay no heed to what a program could do.

use fastrand::Rng;
use racewarden_engine::Order;
use racewarden_recording::blocks::{self, Chain};
use racewarden_recording::{Encoder, Event, Flags, Note, Op, Operand};
use racewarden_report::Frame;

use super::damage;

/// A parser.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    /// JSON Lines
    Json,
    /// STD
    Std,
    /// RapidBin
    RapidBin,
    /// RoadRunner's log
    RoadRunner,
    /// Racewarden's own
    Recording,
}

const THREADS: u64 = 5;
const STACKS: u32 = 4;

fn pick<T: Copy>(items: &[T], rng: &mut Rng) -> T {
    items[rng.usize(..items.len())]
}

impl Format {
    /// An input for this parser.
    pub fn input(self, rng: &mut Rng) -> Vec<u8> {
        let events = rng.usize(..120);
        let mut lines = |line: fn(&mut Rng) -> String| -> Vec<u8> {
            (0..events).flat_map(|_| line(rng).into_bytes()).collect()
        };
        let mut bytes = match self {
            Self::Json if events.is_multiple_of(2) => {
                [DECLARATIONS.into(), lines(json_line)].concat()
            }
            Self::Json => converted(&recording(events, 0, rng)),
            Self::Std => lines(std_line),
            Self::RoadRunner => lines(log_line),
            Self::RapidBin => rapid_bin(events, rng),
            Self::Recording => recording(events, 2, rng),
        };
        // A checksum stops nearly all damage to a recording, so most of that is done before it.
        if !matches!(self, Self::Recording) || rng.u8(..8) == 0 {
            damage::mutate(&mut bytes, 3, rng);
        }
        if !matches!(self, Self::Recording | Self::RapidBin) {
            bytes = damage::widen(bytes, rng);
        }
        damage::compress(bytes, rng)
    }
}

fn std_line(rng: &mut Rng) -> String {
    const OPS: [&str; 14] = [
        "r",
        "w",
        "w",
        "acq",
        "acq",
        "rel",
        "req",
        "fork",
        "join",
        "begin",
        "end",
        "branch",
        "wait",
        "notifyAll",
    ];
    let (op, prefix) = (pick(&OPS, rng), pick(&["", "T"], rng));
    let [thread, operand] = [0; 2].map(|_| rng.u64(..THREADS));
    format!("T{thread}|{op}({prefix}{operand})|{}\n", rng.i32(-1..4))
}

fn log_line(rng: &mut Rng) -> String {
    const OPS: [&str; 14] = [
        "Rd", "Wr", "AWr", "VRd", "VWr", "Acquire", "Acquire", "Release", "Start", "Join", "Wait",
        "Notify", "Enter", "output",
    ];
    let [thread, operand, line] = [0; 3].map(|_| rng.u64(..THREADS));
    let op = pick(&OPS, rng);
    format!("@   {op}({thread},{operand})  Final  A.java:{line}:1\n")
}

const DECLARATIONS: &str = r#"{"thread":"0","op":"channel","target":"0","capacity":0}
{"thread":"0","op":"channel","target":"1","capacity":2}
"#;

fn json_line(rng: &mut Rng) -> String {
    let op = pick(Op::ALL, rng);
    // A random use of a channel is mostly impossible, and ends the trace.
    let is_rare = op.operand() == Operand::Channel && rng.bool();
    let op = if is_rare { Op::Write } else { op };
    let [thread, line] = [0; 2].map(|_| rng.u64(..THREADS));
    let target = match op.operand() {
        Operand::Bytes if rng.bool() => {
            let (address, size) = extent(rng);
            format!(r#""address":{address},"size":{size}"#)
        }
        Operand::Channel => format!(r#""target":{}"#, rng.u8(..2)),
        _ => format!(r#""target":"{}""#, rng.u64(..THREADS)),
    };
    let order = pick(&["relaxed", "acquire", "release", "seq_cst"], rng);
    let more =
        format!(r#""order":"{order}","capacity":{line},"parties":2,"number":3,"at":"a.go:{line}""#);
    let op = op.name();
    format!("{{\"thread\":\"{thread}\",\"op\":\"{op}\",{target},{more}}}\n")
}

fn extent(rng: &mut Rng) -> (u64, u64) {
    let address = pick(&[0, 8, 12, 250, 256, 1024, 1 << 33], rng);
    (address, pick(&[1, 4, 8, 8, 16, 300, 2048, 1 << 32], rng))
}

fn rapid_bin(events: usize, rng: &mut Rng) -> Vec<u8> {
    let count = (THREADS as u32).to_be_bytes();
    let header = [&count[2..], &count, &count, &(events as u64).to_be_bytes()].concat();
    let words = (0..events).flat_map(|_| {
        let [thread, operand, at] = [0; 3].map(|_| rng.u64(..THREADS));
        (thread | rng.u64(..10) << 10 | operand << 14 | at << 48).to_be_bytes()
    });
    header.into_iter().chain(words).collect()
}

fn notes(rng: &mut Rng) -> Vec<Note> {
    let (name, address, size) = (String::from("name"), 8, 400);
    let mut notes = vec![
        Note::Analyses {
            lockset: rng.bool(),
            lock_order: pick(&["feasible", "off"], rng).into(),
        },
        Note::Module {
            path: name.clone(),
            address,
            size,
            bias: 16,
            build_id: None,
        },
        Note::ThreadName {
            thread: Note::thread_key(1),
            name: name.clone(),
        },
        Note::Global {
            name,
            address,
            size: 8,
        },
    ];
    for id in 1..=STACKS {
        let frames = vec![Frame {
            file: Some("a.c".into()),
            line: Some(id),
            ..Frame::default()
        }];
        let (code, caller) = (id, rng.u32(..id));
        notes.extend([Note::Code { id, frames }, Note::Stack { id, code, caller }]);
    }
    notes
}

fn event(rng: &mut Rng) -> Event {
    let op = Some(pick(Op::ALL, rng)).filter(|op| op.operand() != Operand::Channel);
    let op = op.unwrap_or(pick(&[Op::Read, Op::Write], rng));
    let (address, size) = extent(rng);
    let event = match op.operand() {
        Operand::Bytes => Event::new(op, address, size),
        Operand::Thread => Event::new(op, rng.u64(..THREADS), 0),
        Operand::Nothing => Event::new(op, 0, 0),
        _ => Event::new(op, address, u64::from(op == Op::Arrive) * rng.u64(1..4)),
    };
    let orders = [
        Order::Relaxed,
        Order::Acquire,
        Order::Release,
        Order::SeqCst,
    ];
    let is_nobodys = op.may_be_nobodys() && rng.bool();
    Event {
        thread: pick(
            &[rng.u32(..THREADS as u32), Event::NOBODY][..=is_nobodys.into()],
            rng,
        ),
        at: rng.u32(..=STACKS),
        order: pick(&orders[..if op.is_ordered() { 4 } else { 1 }], rng),
        slack: u32::from(op == Op::Allocate) * rng.u32(..16),
        ..event.with(pick(&Flags::NAMED, rng).0, rng.bool())
    }
}

/// The events get up to `changes` changes before they are checksummed.
fn recording(events: usize, changes: usize, rng: &mut Rng) -> Vec<u8> {
    let (mut encoder, mut parts) = (Encoder::default(), [const { Vec::new() }; 3]);
    (notes(rng).iter()).for_each(|note| encoder.note(note, &mut parts[0]));
    (0..events).for_each(|_| encoder.event(&event(rng), &mut parts[1]));
    damage::mutate(&mut parts[usize::from(rng.u8(..4) != 0)], changes, rng);
    let (mut chain, mut file) = (Chain::default(), blocks::file_header());
    parts.iter().for_each(|part| chain.seal(part, &mut file));
    file
}

fn converted(mut trace: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    let outcome = racewarden_trace::convert(&mut trace, &mut text);
    assert!(matches!(outcome, Ok(Ok(_))), "{outcome:?}");
    text
}
