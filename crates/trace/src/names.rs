//! What the numbers in a trace's events stand for.
//!
//! A variable, lock or channel that has a name is given a word of addresses that no program has, so
//! the replay deals in addresses alone.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use racewarden_engine::WORD_BYTES;
use racewarden_recording::Note;
use racewarden_report::naming::Subject;
use racewarden_report::{Frame, Memory};
use racewarden_symbolize::Symbolizer;
use rustc_hash::FxHashMap;

use crate::error::quoted;
use crate::limits;
use crate::table::Table;

/// The addresses of what has a name.
pub(crate) const NAMED: Range<u64> = 1 << 63..(1 << 63) + (3 << SPACE_BITS);
const SPACE_BITS: u32 = 40;

/// Set in an event's `at` if that is a text and no stack.
const TEXT: u32 = 1 << 31;

/// The file of a location that is only a number, which is then its line.
const NUMBERED_FILE: &str = "<location>";

/// A deeper stack loses its outer calls.
const MOST_FRAMES: usize = 1 << 12;

/// A name space.
#[derive(Clone, Copy)]
pub(crate) enum Space {
    Variables,
    Locks,
    Channels,
}

impl Space {
    /// The address of the space's `index`th name.
    #[inline]
    pub(crate) fn address(self, index: u64) -> u64 {
        NAMED.start + ((self as u64) << SPACE_BITS) + index * WORD_BYTES as u64
    }
}

struct Module {
    path: String,
    end: u64,
    bias: u64,
    build_id: Option<String>,
}

#[derive(Default)]
pub(crate) struct Names {
    threads: Table,
    /// What reports call a thread, where that is not what the events do.
    titles: FxHashMap<u32, String>,
    pub spaces: [Table; 3],
    /// Whether each `at` is the format's own number.
    pub has_numbered_locations: bool,
    /// Whether an `at` that is no text is such a number all the same, as in a converted trace.
    has_converted_locations: bool,
    texts: Table,
    codes: Vec<Vec<Frame>>,
    /// The code and the caller of each.
    stacks: Vec<(u32, u32)>,
    modules: BTreeMap<u64, Module>,
    /// The name and size of each.
    globals: BTreeMap<u64, (String, u64)>,
    /// Reads the types in those modules whose files are still as they were recorded.
    symbolizer: Mutex<Symbolizer>,
}

impl Names {
    /// The number of the thread that events call `key`.
    #[inline]
    pub(crate) fn thread(&mut self, key: &[u8]) -> Result<u32, String> {
        match self.threads.number(key) {
            index @ ..limits::THREADS => Ok(index as u32),
            _ => Err(format!("the limit is {} threads", limits::THREADS)),
        }
    }

    pub(crate) fn thread_key(&self, thread: u32) -> Cow<'_, str> {
        self.threads.text(thread as usize).unwrap_or_default()
    }

    pub(crate) fn thread_title(&self, thread: u32) -> Cow<'_, str> {
        (self.titles.get(&thread)).map_or_else(|| self.thread_key(thread), Cow::from)
    }

    #[inline]
    pub(crate) fn address(&mut self, space: Space, name: &[u8]) -> u64 {
        space.address(self.spaces[space as usize].number(name) as u64)
    }

    /// The name that `address` stands for. A format that only numbers things has no tables.
    pub(crate) fn name(&self, address: u64) -> Option<Cow<'_, str>> {
        let offset = NAMED.contains(&address).then(|| address - NAMED.start)?;
        let space = (offset >> SPACE_BITS) as usize;
        let index = (offset % (1 << SPACE_BITS)) as usize / WORD_BYTES;
        let numbered = || format!("{}{index}", ['V', 'L', 'C'][space]).into();
        Some(self.spaces[space].text(index).unwrap_or_else(numbered))
    }

    /// The `at` of a location such as `queue.go:31`.
    #[inline]
    pub(crate) fn location(&mut self, text: &[u8]) -> u32 {
        let number = || {
            let digits = text
                .strip_prefix(NUMBERED_FILE.as_bytes())?
                .strip_prefix(b":")?;
            let number: u32 = str::from_utf8(digits).ok()?.parse().ok()?;
            (number < TEXT && self.stacks.is_empty()).then_some(number)
        };
        // Which cycle the lock-order search meets first depends on how its sites compare.
        if let Some(number) = number() {
            self.has_converted_locations = true;
            return number;
        }
        match text {
            [] => 0,
            _ => self.texts.number(text) as u32 | TEXT,
        }
    }

    /// The `at` of a stack that a note has defined.
    #[inline]
    pub(crate) fn stack(&self, id: u64) -> Result<u32, String> {
        match id <= self.stacks.len() as u64 {
            true => Ok(id as u32),
            false => Err(format!("stack {id} has not been defined")),
        }
    }

    /// The location that `at` stands for, unless it is unknown or a stack.
    pub(crate) fn location_text(&self, at: u32) -> Option<Cow<'_, str>> {
        if self.has_numbered_locations || self.has_converted_locations && at < TEXT {
            return (at != 0).then(|| format!("{NUMBERED_FILE}:{}", at as i32).into());
        }
        self.texts.text(at.checked_sub(TEXT)? as usize)
    }

    /// The frames at `at`, innermost first.
    pub(crate) fn frames(&self, at: u32) -> Vec<Frame> {
        if let Some(text) = self.location_text(at) {
            return vec![frame_of(&text)];
        }
        let node = |id: u32| self.stacks.get((id as usize).checked_sub(1)?);
        let calls = std::iter::successors(node(at), |&&(_, caller)| node(caller));
        let frames =
            (calls.take(MOST_FRAMES)).flat_map(|&(code, _)| &self.codes[code as usize - 1]);
        match at {
            0 => vec![Frame::unknown()],
            _ => racewarden_report::naming::complete(frames.take(MOST_FRAMES).cloned().collect()),
        }
    }

    /// Takes in a note, if it is one that gives names.
    pub(crate) fn learn(&mut self, note: &Note) -> Result<(), String> {
        let is_next = |id: u32, defined: usize| match id as usize == defined + 1 && id < TEXT {
            true => Ok(()),
            false => Err(format!("the id is {id}, where {} is next", defined + 1)),
        };
        match *note {
            Note::Code { id, ref frames } => {
                is_next(id, self.codes.len())?;
                self.codes.push(frames.clone());
            }
            Note::Stack { .. } if self.has_converted_locations => {
                return Err("a trace cannot have both stacks and numbered locations".into());
            }
            Note::Stack { id, code, caller } => {
                is_next(id, self.stacks.len())?;
                if !(1..=self.codes.len()).contains(&(code as usize)) {
                    return Err(format!("code {code} has not been defined"));
                }
                self.stacks.push((code, self.stack(caller.into())?));
            }
            Note::Module {
                ref path,
                address,
                size,
                bias,
                ref build_id,
            } => {
                let (path, end) = (path.clone(), address.saturating_add(size));
                (self.globals.extract_if(address..end, |_, _| true)).for_each(drop);
                (self.modules.extract_if(address..end, |_, _| true)).for_each(drop);
                let build_id = build_id.clone();
                self.modules.insert(
                    address,
                    Module {
                        path,
                        end,
                        bias,
                        build_id,
                    },
                );
            }
            Note::Global {
                ref name,
                address,
                size,
            } => drop(self.globals.insert(address, (name.clone(), size))),
            Note::ThreadName {
                ref thread,
                ref name,
            } => {
                let thread = self.thread(thread.as_bytes())?;
                self.titles.insert(thread, name.clone());
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether `address` is a variable of the trace's own, and not memory of a recorded process.
    pub(crate) fn is_variable(&self, address: u64) -> bool {
        NAMED.contains(&address) || self.modules.is_empty()
    }

    /// The first address of the global or the static storage without a symbol that holds `address`,
    /// in a recorded process. Suppressions can tell these apart, and no other memory.
    pub(crate) fn static_storage(&self, address: u64) -> Option<u64> {
        let (&start, module) = self.modules.range(..=address).next_back()?;
        let global = self.globals.range(..=address).next_back();
        let global = global.filter(|(start, (_, size))| address - *start < *size);
        (address < module.end).then(|| global.map_or(start, |(&start, _)| start))
    }

    /// What messages call the lock or channel at `address`.
    pub(crate) fn shown(&self, address: u64) -> String {
        quoted(self.name_or_number(address))
    }

    fn name_or_number(&self, address: u64) -> String {
        (self.name(address)).map_or_else(|| format!("{address:#x}"), Cow::into_owned)
    }
}

impl racewarden_report::naming::Names for &Names {
    fn frames(&mut self, stack: &[u64]) -> Vec<Frame> {
        let frames = stack.iter().map(|&at| Names::frames(self, at as u32));
        frames.flatten().collect()
    }

    fn variable(&mut self, subject: &Subject<'_>) -> Option<String> {
        let mut symbolizer = self.symbolizer.lock().ok()?;
        let unchanged = self.modules.iter().filter_map(|(&start, recorded)| {
            let module = racewarden_symbolize::Module {
                path: recorded.path.clone().into_bytes(),
                bias: recorded.bias,
                start,
                end: recorded.end,
            };
            (*recorded.build_id.as_ref()? == symbolizer.build_id(&module)?).then_some(module)
        });
        let modules: Vec<_> = unchanged.collect();
        subject.name(&mut symbolizer, &modules, None)
    }

    fn memory(&mut self, address: u64) -> Option<Memory> {
        if self.is_variable(address) {
            return Some(Memory::variable(self.name_or_number(address)));
        }
        let module = self.modules.range(..=address).next_back();
        let (_, module) = module.filter(|(_, module)| address < module.end)?;
        let global = self.globals.range(..=address).next_back();
        Some(match global {
            Some((start, (name, size))) if address - start < *size => Memory::Global {
                name: name.clone(),
                module: Some(module.path.clone()),
                size: *size,
                offset: address - start,
            },
            _ => Memory::Module {
                module: module.path.clone(),
                offset: address.wrapping_sub(module.bias),
            },
        })
    }
}

/// `file:line` or `file:line:column`. Any other text is taken for a function.
fn frame_of(text: &str) -> Frame {
    fn numbered(text: &str) -> Option<(&str, u32)> {
        let (rest, number) = text.rsplit_once(':')?;
        Some((rest, number.trim().parse().ok()?))
    }
    let Some((rest, last)) = numbered(text) else {
        return Frame {
            function: Some(text.into()),
            ..Frame::default()
        };
    };
    let (file, line, column) =
        numbered(rest).map_or((rest, last, None), |(file, line)| (file, line, Some(last)));
    Frame {
        file: Some(file.into()),
        line: Some(line),
        column,
        ..Frame::default()
    }
}
