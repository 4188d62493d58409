//! JSON Lines, for programs and runtimes that write their own traces.
//!
//! A field that an event has no use for is ignored, whatever it holds. The fields that only
//! converted recordings need start with `rw_`, so that they meet none of a writer's own.

use std::borrow::Cow;
use std::fmt;

use racewarden_engine::{Order, WORD_BYTES};
use racewarden_recording::{Event, Flags, Note, Op, Operand};
use serde::Deserialize;
use serde::de::{self, IgnoredAny};

use super::batch::Batch;
use super::extent::{check_extent, size_field};
use super::lines::Syntax;
use crate::error::quoted;
use crate::names::{Names, Space};

pub(crate) const ORDERS: [(&str, Order); 5] = [
    ("relaxed", Order::Relaxed),
    ("acquire", Order::Acquire),
    ("release", Order::Release),
    ("acq_rel", Order::AcqRel),
    ("seq_cst", Order::SeqCst),
];

/// The value of a field.
#[derive(Default)]
enum Value<'a> {
    #[default]
    Absent,
    Text(Cow<'a, str>),
    Number(u64),
    Other,
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct Line<'a> {
    thread: Value<'a>,
    op: Value<'a>,
    target: Value<'a>,
    address: Value<'a>,
    size: Value<'a>,
    order: Value<'a>,
    capacity: Value<'a>,
    parties: Value<'a>,
    number: Value<'a>,
    at: Value<'a>,
    rw_stack: Option<u64>,
    rw_slack: u32,
    rw_flags: Value<'a>,
}

impl<'de: 'a, 'a> Deserialize<'de> for Value<'a> {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

impl<'de> de::Visitor<'de> for AnyValue {
    type Value = Value<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("any value")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Value<'de>, E> {
        Ok(Value::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value<'de>, E> {
        Ok(Value::Text(text.to_owned().into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value<'de>, E> {
        Ok(Value::Number(number))
    }

    fn visit_unit<E>(self) -> Result<Value<'de>, E> {
        Ok(Value::Absent)
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value<'de>, E> {
        Ok(Value::Text(number.to_string().into()))
    }

    fn visit_f64<E>(self, _: f64) -> Result<Value<'de>, E> {
        Ok(Value::Other)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Value<'de>, E> {
        Ok(Value::Other)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Value<'de>, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| Value::Other)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, fields: A) -> Result<Value<'de>, A::Error> {
        IgnoredAny.visit_map(fields).map(|_| Value::Other)
    }
}

impl Value<'_> {
    fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    /// A number will do for a name.
    fn name(&self, field: &str) -> Result<Cow<'_, str>, String> {
        match self {
            Self::Text(text) if text.is_empty() => Err(format!("`{field}` is empty")),
            Self::Text(text) => Ok(Cow::from(&**text)),
            Self::Number(number) => Ok(number.to_string().into()),
            Self::Absent => Err(format!("`{field}` is missing")),
            Self::Other => Err(format!("`{field}` is not a string")),
        }
    }

    /// Many writers cannot put 64 bits in a number, so a string will do, also in hexadecimal.
    fn number(&self, field: &str) -> Result<u64, String> {
        let number = match self {
            Self::Number(number) => Some(*number),
            Self::Text(text) => match text.trim().split_at_checked(2) {
                Some(("0x" | "0X", digits)) => u64::from_str_radix(digits, 16).ok(),
                _ => text.trim().parse().ok(),
            },
            Self::Absent => return Err(format!("`{field}` is missing")),
            Self::Other => None,
        };
        number.ok_or_else(|| format!("`{field}` is not a whole number from 0 to 2^64 - 1"))
    }
}

fn choose<'a, T>(word: &str, mut choices: impl Iterator<Item = (&'a str, T)>) -> Option<T> {
    let found = choices.find(|(name, _)| word.trim().eq_ignore_ascii_case(name));
    found.map(|(_, choice)| choice)
}

fn from_json<'a, T: Deserialize<'a>>(line: &'a [u8]) -> Result<T, String> {
    if !line.starts_with(b"{") {
        return Err(format!("{} is not a JSON object", quoted(line)));
    }
    let text =
        str::from_utf8(line).map_err(|_| "the line is not Unicode text; save it as UTF-8")?;
    serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string().replace(" at line 1 column", " at column");
        format!("bad JSON: {cause}")
    })
}

pub(super) fn is_record(line: &[u8]) -> bool {
    from_json(line).is_ok_and(|line: Line<'_>| !line.op.is_absent() && !line.thread.is_absent())
}

impl Line<'_> {
    fn event(&self, op: Op, names: &mut Names) -> Result<Event, String> {
        let mut event = Event::new(op, 0, 0);
        if !self.thread.is_absent() || !op.may_be_nobodys() {
            event.thread = names.thread(self.thread.name("thread")?.as_bytes())?;
        }
        // A recorded atomic access has the order of its operation.
        if op.is_ordered() || !self.rw_flags.is_absent() && !self.order.is_absent() {
            let order = self.order.name("order")?;
            event.order = choose(&order, ORDERS.into_iter()).ok_or_else(|| {
                let known = ORDERS.map(|(name, _)| name).join(", ");
                format!("{} is no `order`; the orders are {known}", quoted(&*order))
            })?;
        }
        event.at = match (self.rw_stack, &self.at) {
            (Some(id), _) => names.stack(id)?,
            (None, Value::Absent) => 0,
            (None, Value::Text(text)) => names.location(text.trim_ascii().as_bytes()),
            (None, other) => names.location(other.name("at")?.as_bytes()),
        };
        if let Value::Text(flags) = &self.rw_flags {
            for word in flags.split_whitespace() {
                let flag = choose(word, Flags::NAMED.into_iter().map(|(it, name)| (name, it)));
                event.flags = event.flags | flag.ok_or(format!("{} is no flag", quoted(word)))?;
            }
        }
        self.place_target(&mut event, names)?;
        Ok(event)
    }

    fn place_target(&self, event: &mut Event, names: &mut Names) -> Result<(), String> {
        let space = match event.op.operand() {
            Operand::Nothing => return Ok(()),
            Operand::Thread => {
                event.target = names.thread(self.target.name("target")?.as_bytes())?.into();
                return Ok(());
            }
            Operand::Bytes | Operand::Variable => Space::Variables,
            Operand::Lock => Space::Locks,
            Operand::Channel => Space::Channels,
        };
        let is_named = !self.target.is_absent() || self.address.is_absent();
        event.size = match size_field(event.op) {
            Some(field @ "capacity") => self.capacity.number(field)?,
            Some(field @ "parties") => self.parties.number(field)?,
            Some(field @ "number") => self.number.number(field)?,
            Some(_) if is_named => WORD_BYTES as u64,
            Some(field) => self.size.number(field)?,
            None => 0,
        };
        if is_named {
            check_extent(event)?;
            event.target = names.address(space, self.target.name("target")?.as_bytes());
            return Ok(());
        }
        (event.target, event.slack) = (self.address.number("address")?, self.rw_slack);
        check_extent(event)
    }
}

pub(super) struct JsonLines;

impl Syntax for JsonLines {
    fn parse(
        &mut self,
        text: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Result<(), String> {
        let line: Line<'_> = from_json(text)?;
        let op = line.op.name("op")?;
        match choose(&op, Op::ALL.iter().map(|&op| (op.name(), op))) {
            Some(op) => batch.push(line.event(op, names)?, number),
            None if Note::OPS.contains(&&*op) => batch.end_with(from_json(text)?, number),
            None => return Err(format!("{} is no `op`", quoted(&*op))),
        }
        Ok(())
    }
}
