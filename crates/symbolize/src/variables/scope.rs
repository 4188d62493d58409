//! The variables of a function, and where they lie at one of its instructions.

use gimli::{DwAt, Operation, Register};

use crate::call_frames::Activation;
use crate::elf::Reader;
use crate::entries::Entry;

/// Bounds the search of a function whose entries nest without end.
const MOST_BLOCKS: usize = 1 << 14;

/// The variables and parameters of `function`, innermost first, in the blocks that are `wanted`.
fn variables<'a>(function: &Entry<'a>, wanted: impl Fn(&Entry<'a>) -> bool) -> Vec<Entry<'a>> {
    let (mut variables, mut blocks) = (Vec::new(), vec![function.clone()]);
    for _ in 0..MOST_BLOCKS {
        let Some(block) = blocks.pop() else { break };
        for entry in block.children() {
            match entry.tag() {
                gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter => variables.push(entry),
                gimli::DW_TAG_lexical_block | gimli::DW_TAG_inlined_subroutine
                    if wanted(&entry) =>
                {
                    blocks.push(entry);
                }
                _ => {}
            }
        }
    }
    variables.reverse();
    variables
}

/// What `function` itself can name at the instruction `address`, innermost first.
pub fn in_scope<'a>(function: &Entry<'a>, address: u64) -> Vec<Entry<'a>> {
    variables(function, |block| {
        block.tag() == gimli::DW_TAG_lexical_block && block.covers(address)
    })
}

/// The variables of all blocks of `function`, and of all that was inlined into it.
pub fn anywhere<'a>(function: &Entry<'a>) -> Vec<Entry<'a>> {
    variables(function, |_| true)
}

/// Where a variable is.
pub enum Location {
    Memory(u64),
    /// In a register, or nowhere, with this value.
    Value(u64),
}

/// A call in progress, with what it takes to find its variables.
pub struct Locator<'a> {
    activation: &'a Activation,
    /// The instruction's address in its file.
    address: u64,
    frame_address: u64,
    frame_base: Option<u64>,
}

impl<'a> Locator<'a> {
    /// `function` is the one that owns the frame, and was not inlined.
    pub fn new(
        function: &Entry<'_>,
        address: u64,
        activation: &'a Activation,
        frame_address: u64,
    ) -> Self {
        let mut locator = Self {
            activation,
            address,
            frame_address,
            frame_base: None,
        };
        let base = locator.evaluate(function, gimli::DW_AT_frame_base);
        locator.frame_base = base.map(|(Location::Memory(it) | Location::Value(it))| it);
        locator
    }

    pub fn locate(&self, variable: &Entry<'_>) -> Option<Location> {
        self.evaluate(variable, gimli::DW_AT_location)
    }

    /// Knows only the forms that describe a whole variable in one step.
    fn evaluate(&self, entry: &Entry<'_>, attribute: DwAt) -> Option<Location> {
        let expression = entry.expression(attribute, self.address)?;
        let mut operations = expression.operations(entry.unit.encoding());
        let [first, second, third] = [(); 3].map(|()| operations.next().ok());
        let register = |register: Register| self.activation.get(register);
        let address = |operation: Operation<Reader>| match operation {
            Operation::CallFrameCFA => Some(self.frame_address),
            Operation::FrameOffset { offset } => self.frame_base?.checked_add_signed(offset),
            Operation::RegisterOffset {
                register: base,
                offset,
                ..
            } => register(base)?.checked_add_signed(offset),
            _ => None,
        };
        match (first??, second?, third?) {
            (Operation::Register { register: it }, None, _) => register(it).map(Location::Value),
            (first, None, _) => address(first).map(Location::Memory),
            (first, Some(Operation::StackValue), None) => address(first).map(Location::Value),
            _ => None,
        }
    }
}
