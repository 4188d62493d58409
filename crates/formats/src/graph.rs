//! The lock or wait cycle of a finding, as the graph that Graphviz and the HTML page both draw.

use std::collections::BTreeMap;

use racewarden_report::raw::ThreadNumber;
use racewarden_report::text::Words;
use racewarden_report::{Finding, Object, Stack};

/// Nodes and arrows, whose labels are lines of text.
#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub arrows: Vec<Arrow>,
    indices: BTreeMap<Key, usize>,
}

pub struct Node {
    pub label: Vec<String>,
    pub is_thread: bool,
}

pub struct Arrow {
    pub from: usize,
    pub to: usize,
    pub label: Vec<String>,
    /// Whether it leads from a lock to its holder. The others lead to what is wanted.
    pub is_hold: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Thread(ThreadNumber),
    Address(u64),
}

impl Graph {
    /// The graph of an inversion, a deadlock or a snapshot, if it has any arrow.
    pub fn of(finding: &Finding) -> Option<Self> {
        let (mut graph, words) = (Self::default(), Words::new(finding));
        for edge in &finding.edges {
            if let [held, wanted] = finding.stacks_at([edge.held, edge.wanted])[..] {
                graph.add_edge(&words, held, wanted);
            }
        }
        for waiter in &finding.waiters {
            let Some(stack) = finding.stacks.get(waiter.stack) else {
                continue;
            };
            if let Some(awaited) = graph.add_wait(&words, stack) {
                graph.add_blockers(finding, &words, (stack, awaited), &waiter.blocked_by);
            }
        }
        (!graph.arrows.is_empty()).then_some(graph)
    }

    fn add_edge(&mut self, words: &Words, held: &Stack, wanted: &Stack) -> Option<()> {
        let from = self.object(words, held.object.as_ref()?)?;
        let to = self.object(words, wanted.object.as_ref()?)?;
        let label = vec![
            format!("{} then takes", words.thread(wanted)),
            at(words, wanted),
        ];
        self.arrows.push(Arrow {
            from,
            to,
            label,
            is_hold: false,
        });
        Some(())
    }

    /// Gives the node that is waited for.
    fn add_wait(&mut self, words: &Words, stack: &Stack) -> Option<usize> {
        let object = stack.object.as_ref()?;
        let from = self.thread(words, stack.thread_number?);
        let to = self.object(words, object)?;
        let verb = if object.place().is_some() {
            "waits for"
        } else {
            "joins"
        };
        let label = vec![verb.into(), at(words, stack)];
        self.arrows.push(Arrow {
            from,
            to,
            label,
            is_hold: false,
        });
        Some(to)
    }

    fn add_blockers(
        &mut self,
        finding: &Finding,
        words: &Words,
        (wait, from): (&Stack, usize),
        blockers: &[ThreadNumber],
    ) {
        let address = |stack: &Stack| Some(stack.lock()?.place.address);
        for &blocker in blockers {
            let to = self.thread(words, blocker);
            if to == from || self.arrows.iter().any(|it| (it.from, it.to) == (from, to)) {
                continue;
            }
            let holds = finding.stacks_at(finding.waiters.iter().flat_map(|it| it.holds.clone()));
            let mut holds = holds
                .into_iter()
                .filter(|it| it.thread_number == Some(blocker));
            let label = match holds.find(|hold| address(hold) == address(wait)) {
                Some(hold) => vec!["held by".into(), at(words, hold)],
                None => vec!["blocked by".into()],
            };
            self.arrows.push(Arrow {
                from,
                to,
                label,
                is_hold: true,
            });
        }
    }

    fn thread(&mut self, words: &Words, number: ThreadNumber) -> usize {
        self.node(
            Key::Thread(number),
            &format!("thread {}", words.owner(number)),
        )
    }

    fn object(&mut self, words: &Words, object: &Object) -> Option<usize> {
        let name = match object {
            &Object::Thread(number) => return Some(self.thread(words, number)),
            Object::Lock(lock) => words.named("lock", &lock.place),
            other => words.object(other),
        };
        Some(self.node(Key::Address(object.place()?.address), &name))
    }

    fn node(&mut self, key: Key, name: &str) -> usize {
        *self.indices.entry(key).or_insert_with(|| {
            let name = name.strip_prefix("the ").unwrap_or(name).replace('`', "");
            let is_thread = matches!(key, Key::Thread(_));
            let label = match name.split_once(" (").filter(|_| !is_thread) {
                Some((first, rest)) => vec![first.into(), format!("({rest}")],
                None => vec![name],
            };
            self.nodes.push(Node { label, is_thread });
            self.nodes.len() - 1
        })
    }
}

fn at(words: &Words, stack: &Stack) -> String {
    let location = stack.site().and_then(|site| words.location(site));
    location.unwrap_or_else(|| "(stack not kept)".into())
}
