//! Names memory in the source's own terms.

use std::collections::BTreeSet;
use std::ops::Range;

use super::path::{Target, spell};
use super::scope::{self, Location, Locator};
use super::statement::Statement;
use super::types::{IsLibrary, Type};
use super::{allocation, global};
use crate::call_frames::{Layout, RunningProcess};
use crate::dwarf::Function;
use crate::entries::Entry;
use crate::{Module, Symbolizer};

/// A pointer that lies further below the memory is not looked into.
const LARGEST_OBJECT: u64 = 8 << 20;
/// How many calls are searched for an allocation's type or for pointers.
const MOST_CALLS: usize = 48;
/// How many of the places that a local has had are looked at.
const MOST_LOCATIONS: usize = 32;
/// How many frames are unwound to confirm one.
const MOST_UNWOUND: usize = 1024;
/// How many frames past the end of a recorded stack must unwind, unless the real one ends first.
const FRAMES_BEYOND: usize = 2;

/// Names the memory of one process. Each method gives no name rather than a doubtful one.
pub struct Namer<'a> {
    /// Reads the modules.
    pub symbolizer: &'a mut Symbolizer,
    /// The files that the process has mapped.
    pub modules: &'a [Module],
    /// The variables of library code, and the members of its types, are not named.
    pub is_library: IsLibrary,
    /// Without this, nothing is named from a stack.
    pub live: Option<&'a RunningProcess>,
}

impl<'a> Namer<'a> {
    fn module(&self, address: u64) -> Option<&'a Module> {
        self.modules.iter().find(|it| it.contains(address))
    }

    /// The module of `address`, unless it is a library's, whose debug file may be slow to read.
    fn own_module(&mut self, address: u64) -> Option<&'a Module> {
        let module = self.module(address)?;
        if (self.is_library)(&module.file().to_string_lossy()) {
            return None;
        }
        self.symbolizer.image(module).and(Some(module))
    }

    /// The functions at `address` in a module that has been opened, innermost first.
    fn functions(&self, module: &Module, address: u64) -> Vec<Function<'_>> {
        let info = self
            .symbolizer
            .opened(module)
            .and_then(|it| it.debug_info());
        info.map_or_else(Vec::new, |it| it.functions(module.offset(address)))
    }

    /// The part of a global that holds `target`, as in `server.stats.hits`.
    pub fn global(&mut self, target: Target) -> Option<String> {
        let module = self.own_module(target.address)?;
        let symbol = self.symbolizer.global(module, target.address)?;
        let (image, address) = (
            self.symbolizer.opened(module)?,
            module.offset(target.address),
        );
        let name = || {
            let variable = global::variable_at(image.debug_info()?, address - symbol.offset)?;
            let (name, kind) = (Some(symbol.name.as_str()), Type::of(&variable)?);
            spell(name, kind, symbol.offset, target, self.is_library)
        };
        let (key, mut known) = (
            (address, target.size, target.is_lock),
            image.parts.borrow_mut(),
        );
        known.entry(key).or_insert_with(name).clone()
    }

    /// The member that holds `target` in the heap block `block`, as in `Account::balance`. The block
    /// came from the function `allocator`, and `calls` has an address in each call that led there.
    pub fn in_block(
        &mut self,
        target: Target,
        block: Range<u64>,
        allocator: &str,
        calls: &[u64],
    ) -> Option<String> {
        let allocated = self.as_allocated(target, &block, allocator, calls);
        let mut names = self.through_pointers(target, Some(&block));
        names.splice(..0, allocated);
        agreed(names)
    }

    /// The member that holds `target`, going by the pointers on this thread's stack alone.
    pub fn pointed_at(&mut self, target: Target) -> Option<String> {
        agreed(self.through_pointers(target, None))
    }

    fn as_allocated(
        &mut self,
        target: Target,
        block: &Range<u64>,
        allocator: &str,
        calls: &[u64],
    ) -> Option<String> {
        let calls = calls.iter().take(MOST_CALLS).copied();
        let calls: Vec<_> = calls.map(|it| (it, self.own_module(it))).collect();
        let mut callers = Vec::new();
        for (call, module) in calls {
            let functions = module.map_or_else(Vec::new, |it| self.functions(it, call));
            callers.extend(functions.is_empty().then_some(None));
            callers.extend(functions.into_iter().map(Some));
        }
        let contents = allocation::contents(allocator, &callers, block.end - block.start)?;
        let (kind, offset) = contents.at(target.address.checked_sub(block.start)?)?;
        spell(None, kind, offset, target, self.is_library)
    }

    fn layout(&mut self, pc: u64) -> Option<Layout> {
        let module = self.module(pc)?;
        let frames = self.symbolizer.image(module)?.call_frames()?;
        frames.layout(module.offset(pc))
    }

    /// The names that this thread's pointers give `target`, outermost object first.
    fn through_pointers(&mut self, target: Target, block: Option<&Range<u64>>) -> Vec<String> {
        let (mut found, mut next) = (Vec::new(), self.live.map(RunningProcess::innermost));
        for _ in 0..MOST_CALLS {
            let Some((activation, live)) = next.take().zip(self.live) else {
                break;
            };
            let Some(layout) = self.layout(activation.pc) else {
                break;
            };
            if let Some(module) = self.own_module(activation.pc)
                && let Some(frame_address) = layout.frame_address(&activation)
                && let functions = self.functions(module, activation.pc)
                && let Some(owner) = functions.last()
            {
                let locator = Locator::new(&owner.entry, owner.address, &activation, frame_address);
                for function in &functions {
                    for variable in scope::in_scope(&function.entry, function.address) {
                        let value = || match locator.locate(&variable)? {
                            Location::Value(value) => Some(value),
                            Location::Memory(address) => live.word(address),
                        };
                        found.extend(self.through(function, &variable, value, target, block));
                    }
                }
            }
            next = layout.caller(&activation, live);
        }
        found.sort_by_key(|it| std::cmp::Reverse(it.0));
        found.into_iter().map(|it| it.1).collect()
    }

    /// The size of the object that `variable` points to, and the name of `target` in that.
    fn through(
        &self,
        function: &Function<'_>,
        variable: &Entry<'_>,
        value: impl FnOnce() -> Option<u64>,
        target: Target,
        block: Option<&Range<u64>>,
    ) -> Option<(u64, String)> {
        let pointer = Type::of(variable)?;
        let (kind, start) = (pointer.pointee()?, value()?);
        let offset = target.address.checked_sub(start)?;
        if block.is_some_and(|block| start < block.start) || offset >= LARGEST_OBJECT {
            return None;
        }
        let name = variable.name()?;
        let kind = if name == "this" {
            kind.defined()?
        } else {
            kind
        };
        let size = kind.size().filter(|&size| offset < size)?;
        let is_whole_block = block.is_some_and(|it| it.start == start && it.end - start == size);
        // A local may be uninitialised, and a parameter may point one past the end of an array.
        let is_sound = variable.tag() == gimli::DW_TAG_formal_parameter
            && (is_whole_block || pointer.is_reference() || name == "this")
            || (function.frame.file.as_ref().zip(function.frame.line))
                .and_then(|(file, line)| Statement::read(file, line))
                .is_some_and(|it| it.selects_from(&name));
        let name = is_sound.then(|| spell(None, kind, offset, target, self.is_library));
        Some((size, name??))
    }

    /// The local that holds `target`, as in `total`. `stack` is one that the thread which owns the
    /// memory has had, and the function must not have returned since. Unless `stack` `is_of_use` of
    /// the memory, a slot that the function's blocks share has no name.
    pub fn local(&mut self, target: Target, stack: &[u64], is_of_use: bool) -> Option<String> {
        let (pc, frame_address) = self.frame_above(target.address, stack)?;
        let module = self.own_module(pc)?;
        let functions = self.functions(module, pc);
        let owner = functions.last()?;
        let frames = self.symbolizer.opened(module)?.call_frames()?;
        let slot = |variable: &Entry<'_>, address: u64| {
            let activation = frames.layout(address)?.activation(address, frame_address);
            match Locator::new(&owner.entry, address, &activation, frame_address)
                .locate(variable)?
            {
                Location::Memory(start) => Some(start),
                Location::Value(_) => None,
            }
        };
        // Once clang knows a variable's value it gives that, although the variable keeps its slot.
        let former_slot = |variable: &Entry<'_>| {
            let list = variable.location_list(gimli::DW_AT_location)?;
            let starts = list.take(MOST_LOCATIONS).map(|it| it.range.begin);
            only(
                starts
                    .filter_map(|address| slot(variable, address))
                    .collect(),
            )
        };
        let name = |variable: &Entry<'_>, start: u64| {
            let offset = target.address.checked_sub(start)?;
            let kind = Type::of(variable)?.defined()?;
            if offset.checked_add(target.size)? > kind.size()?
                || variable.file().is_some_and(|it| (self.is_library)(&it))
            {
                return None;
            }
            spell(
                Some(&variable.name()?),
                kind,
                offset,
                target,
                self.is_library,
            )
        };
        let present = |it: &Entry<'_>| name(it, slot(it, owner.address)?);
        let former = |it: &Entry<'_>| name(it, former_slot(it)?);
        let in_scope = (functions.iter()).flat_map(|it| scope::in_scope(&it.entry, it.address));
        let in_scope: Vec<_> = in_scope.collect();
        let mut names: BTreeSet<_> = in_scope.iter().filter_map(present).collect();
        let is_certain = is_of_use && !names.is_empty();
        if names.is_empty() {
            names.extend(in_scope.iter().filter_map(former));
        }
        if !is_certain && !names.is_empty() {
            let all = scope::anywhere(&owner.entry);
            names.extend(
                all.iter()
                    .filter_map(|it| present(it).or_else(|| former(it))),
            );
        }
        only(names)
    }

    /// The first call of `stack` whose frame ends above `address`, and where that is.
    ///
    /// Another thread's registers are out of reach. So this searches upwards for one of the return
    /// addresses, and unwinds from there to tell it from a stale copy.
    fn frame_above(&mut self, address: u64, stack: &[u64]) -> Option<(u64, u64)> {
        let returns: BTreeSet<_> = stack.iter().skip(1).collect();
        let words = self.live?.words_from(address.checked_add(1)?);
        words
            .filter(|it| returns.contains(&it.0))
            .find_map(|(word, slot)| {
                let mut depths = (1..stack.len()).filter(|&depth| stack[depth] == word);
                let pc = depths.find_map(|depth| self.confirm(&stack[depth - 1..], slot + 8))?;
                Some((pc, slot + 8))
            })
    }

    /// The innermost call of `stack`, if the others are found by unwinding from `frame_address`.
    fn confirm(&mut self, stack: &[u64], frame_address: u64) -> Option<u64> {
        let (live, pc) = (self.live?, stack[0].checked_sub(1)?);
        let mut layout = self.layout(pc)?;
        let entry = layout.function.wrapping_add(self.module(pc)?.bias);
        if self.calls_another(stack[1], entry) {
            return None;
        }
        let mut activation = layout.activation(pc, frame_address);
        let (mut expected, mut beyond) = (&stack[1..], 0);
        for _ in 0..MOST_UNWOUND {
            if layout.is_outermost || beyond == FRAMES_BEYOND {
                return expected.is_empty().then_some(pc);
            }
            // The frame pointer is not known until some callee has saved it.
            if layout.frame_address(&activation).is_none() {
                let Some(&next) = expected.first() else {
                    return (stack.len() + beyond > FRAMES_BEYOND).then_some(pc);
                };
                let (_, slot) = live
                    .words_from(activation.stack_pointer()?)
                    .find(|it| it.0 == next)?;
                activation = layout.activation(activation.pc, slot + 8);
            }
            activation = layout.caller(&activation, live)?;
            layout = self.layout(activation.pc)?;
            // `stack` lacks the calls of uninstrumented code.
            match expected {
                [] => beyond += 1,
                [next, rest @ ..] if *next == activation.pc + 1 => expected = rest,
                _ => {}
            }
        }
        None
    }

    /// Whether the call before `return_address` plainly goes to a function other than `entry`.
    /// Uninstrumented code then lay between the two, and the frame is not that of `entry`.
    fn calls_another(&mut self, return_address: u64, entry: u64) -> bool {
        const DIRECT_CALL: u8 = 0xe8;
        let mut bytes = [0; 5];
        let is_read =
            (self.live).is_some_and(|it| (it.read)(return_address.wrapping_sub(5), &mut bytes));
        let [opcode, distance @ ..] = bytes;
        let callee = return_address.wrapping_add_signed(i32::from_le_bytes(distance).into());
        // A stub in the procedure linkage table has no symbol.
        let has_symbol = |module| self.symbolizer.global(module, callee).is_some();
        let module = self.modules.iter().find(|it| it.contains(callee));
        is_read && opcode == DIRECT_CALL && callee != entry && module.is_some_and(has_symbol)
    }
}

fn only<T: Ord>(mut items: BTreeSet<T>) -> Option<T> {
    items.pop_first().filter(|_| items.is_empty())
}

/// The first of `names`, unless another takes the memory for something else.
fn agreed(names: Vec<String>) -> Option<String> {
    fn members(name: &str) -> Vec<&str> {
        let path = name.split_once("::").map_or(name, |it| it.1);
        let members = path.split('.').filter_map(|it| it.split('[').next());
        members.collect()
    }
    let first = members(names.first()?);
    let agrees = |name: &String| {
        let other = members(name);
        first.ends_with(&other) || other.ends_with(&first)
    };
    names.iter().all(agrees).then(|| names[0].clone())
}
