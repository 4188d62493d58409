//! What a schedule had done by the time of a finding, before its addresses are given names.

use serde::{Deserialize, Serialize};

use super::parts::{Place, RawEvent};

/// A schedule, and its choices that a plain run is unlikely to make.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawSchedule {
    /// The token that replays it.
    pub token: String,
    /// The latest such choices, latest first.
    pub oddities: Vec<Oddity>,
    /// How many more there were.
    pub earlier_oddities: u64,
    /// For how long in all it held up threads that could run, so that a sleep or a timeout ended.
    pub held_up_micros: u64,
}

/// Something that the rules allow, and that seldom or never happens on this processor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Oddity {
    /// A load read a store that was not the latest.
    StaleLoad {
        /// The load.
        load: RawEvent,
        /// The atomic object.
        place: Box<Place>,
        /// The store that it read.
        read: RawStore,
        /// The latest store at the time.
        latest: RawStore,
    },
    /// A wait on a condition or a futex ended, though nobody had woken it.
    SpuriousWake(RawEvent),
    /// A weak compare-exchange failed, though the value was the expected one.
    SpuriousFailure(RawEvent),
}

/// A store to an atomic object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawStore {
    /// The value, as a report shows it.
    pub value: String,
    /// `None` for the value that the object had before any atomic store that was seen.
    pub event: Option<RawEvent>,
}
