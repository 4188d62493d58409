//! Stacks that are kept for good, such as those of allocations, as a tree of calls.

use racewarden_sys::cache::{Cache, Key};
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use racewarden_sys::warning::Warning;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::calls::CallStack;
use super::site::{InterceptorId, Site};

/// A stack in the depot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StackId(pub u32);

/// A site, in one word, and the stack of its callers.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Node {
    site: u64,
    parent: StackId,
}

pub struct Depot {
    /// The node of `StackId(n)` is at `n - 1`.
    nodes: Vec<Node>,
    ids: FxHashMap<Node, StackId>,
}

pub static DEPOT: Mutex<Depot, { rank::STACK_DEPOT }> = Mutex::new(Depot {
    nodes: Vec::new(),
    ids: FxHashMap::with_hasher(FxBuildHasher),
});

impl Depot {
    /// How many calls apart recursion is recognised.
    const LONGEST_RECURSION: usize = 64;
    /// Past this many nodes, a new stack loses its outer frames.
    const MOST_NODES: usize = 1 << 22;

    fn node(&self, id: StackId) -> Option<Node> {
        self.nodes.get((id.0 as usize).checked_sub(1)?).copied()
    }

    fn intern(&mut self, mut node: Node) -> StackId {
        if let Some(&id) = self.ids.get(&node) {
            return id;
        }
        // A recursion that branches has as many stacks as calls. So a call from a site that is on
        // the stack twice already takes the place of the last one, and of all that lies between.
        let callers = std::iter::successors(Some(node.parent), |&id| Some(self.node(id)?.parent));
        let is_same_site =
            |&id: &StackId| self.node(id).is_some_and(|caller| caller.site == node.site);
        let mut repeats = callers.take(Self::LONGEST_RECURSION).filter(is_same_site);
        if let (Some(last), Some(_)) = (repeats.next(), repeats.next()) {
            return last;
        }
        drop(repeats);
        if self.nodes.len() >= Self::MOST_NODES {
            Warning::TooManyStacks.raise();
            node.parent = StackId::ROOT;
        }
        *self.ids.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            StackId(self.nodes.len() as u32)
        })
    }
}

impl StackId {
    /// The empty stack.
    pub const ROOT: Self = Self(0);

    /// The frames, innermost first.
    pub fn frames(self) -> Vec<u64> {
        let depot = DEPOT.lock();
        let node = |id: Self| depot.node(id);
        let sites = std::iter::successors(node(self), |child| node(child.parent)).map(|node| {
            Site::new(
                (node.site >> InterceptorId::BITS) as usize,
                InterceptorId((node.site % (1 << InterceptorId::BITS)) as u16),
            )
        });
        sites.flat_map(Site::frames).collect()
    }
}

impl Key for Node {
    #[inline(always)]
    fn bits(self) -> u64 {
        self.site ^ u64::from(self.parent.0)
    }
}

/// The part of the depot that one thread has used lately.
#[derive(Default)]
pub struct DepotCache {
    children: Cache<Node, StackId, { 1 << 16 }>,
    /// The id of the thread's stack up to each frame that the depot knows.
    ids: Vec<StackId>,
}

impl DepotCache {
    /// The id of the thread's stack at `site`.
    #[inline(always)]
    pub fn intern(&mut self, calls: &CallStack, site: Site) -> StackId {
        self.ids.truncate(calls.still_interned());
        let mut id = self.ids.last().copied().unwrap_or(StackId::ROOT);
        calls.intern_above(
            self.ids.len(),
            #[inline(always)]
            |pc| {
                id = self.child(id, Site::hook(pc));
                self.ids.push(id);
            },
        );
        self.child(id, site)
    }

    /// The stack of `site` called from `parent`.
    #[inline(always)]
    fn child(&mut self, parent: StackId, site: Site) -> StackId {
        let site = (site.pc as u64) << InterceptorId::BITS | u64::from(site.interceptor().0);
        self.children
            .get(Node { site, parent }, |node| DEPOT.lock().intern(node))
    }
}
