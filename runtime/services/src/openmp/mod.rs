//! What OpenMP's regions, barriers and tasks order, for gcc's library.
//!
//! A task runs as a part of the thread that executes it. Two that the same thread happens to execute are
//! therefore ordered, and a race between them is missed. `spread` makes that rare.

mod dependences;
mod spread;
mod team;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_sys::closure::Closure;
use racewarden_sys::spin::SpinLocked;

use crate::sync_point::SyncPoint;
use dependences::Dependences;
pub use dependences::{Dependence, Kind};
use spread::Spread;
use team::Phase;
pub use team::{Loop, Team};

/// The detached tasks whose events have not been fulfilled, by event.
static EVENTS: SpinLocked<BTreeMap<usize, Arc<Task>>> = SpinLocked::new(BTreeMap::new());

/// Where a task belongs.
#[derive(Clone, Default)]
struct Position {
    team: Option<Arc<Team>>,
    /// How many of the team's barriers lie before it.
    phase: usize,
    /// The end of the innermost task group around it.
    group: Option<SyncPoint>,
}

impl Position {
    fn spread(&self) -> Option<&Spread> {
        Some(&self.team.as_ref()?.spread)
    }

    fn phase(&self) -> Option<&Phase> {
        Some(self.team.as_ref()?.phase(self.phase))
    }
}

/// An explicit task, or all those of one `taskloop`.
pub struct Task {
    position: Position,
    created: SyncPoint,
    predecessors: Vec<SyncPoint>,
    /// What waits for it.
    successors: Vec<SyncPoint>,
    has_noted_event: AtomicBool,
    creator: ThreadNumber,
    /// Whether the call that creates it has returned.
    is_created: AtomicBool,
    has_begun: AtomicBool,
    /// The functions through which the library runs it and copies its data.
    pub body: Closure,
    pub copier: Option<Closure>,
}

impl Task {
    /// All that its creator has done so far comes before it.
    pub fn publish(&self, thread: &mut Thread) {
        self.created.release(thread);
    }

    /// The library has returned to the creator. The task's code is at `construct`.
    pub fn note_created(&self, construct: usize) {
        self.is_created.store(true, Ordering::Relaxed);
        if let Some(spread) = self.position.spread() {
            spread.count_idle(-1);
            if self.predecessors.is_empty() {
                spread.after_creating(construct, || self.has_begun.load(Ordering::Relaxed));
            }
        }
    }

    /// The thread has ended the task, or one of a `taskloop`'s, and is about to return to the library.
    pub fn make_way(&self, thread: &Thread, construct: usize, is_loop: bool) {
        let is_undeferred =
            thread.number() == self.creator && !self.is_created.load(Ordering::Relaxed);
        if let Some(spread) = self.position.spread().filter(|_| is_loop || !is_undeferred) {
            spread.after_task(construct, is_loop);
        }
    }

    fn complete(&self, thread: &mut Thread) {
        for point in &self.successors {
            point.release(thread);
        }
    }

    /// The task has a `detach` clause. Both its creator and its body say so, as either may be the first
    /// to give `event` away.
    pub fn note_event(self: &Arc<Self>, event: usize) {
        let mut events = EVENTS.lock();
        if !self.has_noted_event.swap(true, Ordering::Relaxed) {
            events.insert(event, Arc::clone(self));
        }
    }

    /// The thread is about to fulfil `event`, which is a part of its task's completion.
    pub fn fulfil(thread: &mut Thread, event: usize) {
        let task = EVENTS.lock().remove(&event);
        task.inspect(|task| task.complete(thread));
    }
}

/// A task that a thread has begun and not ended.
#[derive(Default)]
struct Running {
    position: Position,
    /// What `position.group` was outside each task group that it has open.
    outer_groups: Vec<Option<SyncPoint>>,
    /// The completions of the children that it has not waited for.
    children: Option<SyncPoint>,
    dependences: Dependences,
    loops_entered: u64,
    latest_loop: Option<Arc<Loop>>,
    open_region: usize,
}

/// The tasks that one thread is in, innermost last.
#[derive(Default)]
pub struct OpenMp(Vec<Running>);

impl OpenMp {
    /// Outside any region a thread is in its initial task.
    fn current(&mut self) -> &mut Running {
        if self.0.is_empty() {
            self.0.push(Running::default());
        }
        self.0.last_mut().expect("there is a task")
    }

    fn push(&mut self, position: Position) {
        self.current();
        self.0.push(Running {
            position,
            ..Running::default()
        });
    }

    /// The thread begins its share of a region.
    pub fn begin_implicit_task(&mut self, thread: &mut Thread, team: Arc<Team>) {
        team.begin(thread);
        self.push(Position {
            team: Some(team),
            ..Position::default()
        });
    }

    /// The thread is about to wait at the barrier that ends the region.
    pub fn end_implicit_task(&mut self, thread: &mut Thread) {
        self.arrive(thread);
        self.count_idle(1);
        self.0.pop();
    }

    /// The thread begins to wait inside the library, or with -1 has done so.
    pub fn count_idle(&mut self, change: isize) {
        (self.current().position.spread()).inspect(|it| it.count_idle(change));
    }

    /// The thread is about to ask for a section or a chunk of the construct whose code is at `construct`.
    pub fn ask_for_work(&mut self, construct: usize) {
        let position = &self.current().position;
        (position.spread()).inspect(|it| it.before_asking(construct, position.phase));
    }

    /// The thread has asked, and there was none left.
    pub fn note_no_work(&mut self) {
        let position = &self.current().position;
        (position.spread()).inspect(|it| it.note_exhausted(position.phase));
    }

    /// A word of the current task's, for a wrapper whose region is ended by another call.
    pub fn open_region(&mut self) -> &mut usize {
        &mut self.current().open_region
    }

    /// An address that stands for the barrier of the thread's team, if it has one.
    pub fn barrier(&mut self) -> Option<usize> {
        Some(self.current().position.team.as_ref()?.barrier())
    }

    /// The thread is about to wait at its team's barrier.
    pub fn arrive(&mut self, thread: &mut Thread) {
        if let Some(phase) = self.current().position.phase() {
            phase.end.release(thread);
        }
    }

    /// The whole team has arrived, and its tasks are complete.
    pub fn pass_barrier(&mut self, thread: &mut Thread) {
        let running = self.current();
        if let Some(phase) = running.position.phase() {
            phase.leave(thread);
            running.position.phase += 1;
            running.dependences = Dependences::default();
        }
    }

    /// The thread has entered a worksharing construct that has `ordered` regions, doacross iterations of
    /// `depth` numbers, or `scratch` memory.
    pub fn enter_loop(&mut self, thread: &mut Thread, depth: usize, scratch: Range<usize>) {
        let running = self.current();
        running.loops_entered += 1;
        let enter = |it: &Phase| it.enter_loop(thread, running.loops_entered, depth, scratch);
        running.latest_loop = running.position.phase().map(enter);
    }

    /// The construct of the last [`enter_loop`](Self::enter_loop), if a team shares it.
    pub fn latest_loop(&mut self) -> Option<&Loop> {
        self.current().latest_loop.as_deref()
    }

    /// The thread is about to create a task.
    pub fn create_task(
        &mut self,
        thread: &mut Thread,
        items: &[Dependence],
        body: Closure,
        copier: Option<Closure>,
    ) -> Arc<Task> {
        let parent = self.current();
        let predecessors = parent.dependences.predecessors(items);
        let children = (parent.children).get_or_insert_with(|| SyncPoint::new(thread));
        let mut successors = vec![children.clone()];
        successors.extend(parent.position.group.clone());
        successors.extend(parent.position.phase().map(|it| it.end.clone()));
        successors.extend(items.iter().map(|&it| parent.dependences.add(thread, it)));
        let task = Arc::new(Task {
            position: parent.position.clone(),
            created: SyncPoint::new(thread),
            predecessors,
            successors,
            has_noted_event: AtomicBool::new(false),
            creator: thread.number(),
            is_created: AtomicBool::new(false),
            has_begun: AtomicBool::new(false),
            body,
            copier,
        });
        task.publish(thread);
        if let Some(spread) = task.position.spread() {
            spread.count_queued(1);
            spread.count_idle(1);
        }
        task
    }

    /// Keeps `task` for as long as it may still run, which outside a region is for good.
    pub fn keep_until_barrier(&mut self, task: Arc<Task>) {
        match self.current().position.phase() {
            Some(phase) => phase.keep(task),
            None => std::mem::forget(task),
        }
    }

    pub fn begin_task(&mut self, thread: &mut Thread, task: &Task) {
        for point in task.predecessors.iter().chain([&task.created]) {
            point.acquire(thread);
        }
        if let Some(spread) = task.position.spread() {
            spread.count_queued(-isize::from(!task.has_begun.swap(true, Ordering::Relaxed)));
            spread.begin_task();
        }
        self.push(task.position.clone());
    }

    /// The task that the thread has just begun is a target region, which belongs to no team.
    pub fn leave_team(&mut self) {
        self.current().position = Position::default();
    }

    pub fn end_task(&mut self, thread: &mut Thread, task: &Task) {
        task.complete(thread);
        task.position.spread().inspect(|it| it.count_idle(1));
        self.0.pop();
    }

    /// The current task has waited for all its children.
    pub fn follow_children(&mut self, thread: &mut Thread) {
        let running = self.current();
        running.children.take().inspect(|it| it.acquire(thread));
        running.dependences = Dependences::default();
    }

    /// The current task has waited for the children that a task with these `items` would depend on.
    pub fn follow_dependences(&mut self, thread: &mut Thread, items: &[Dependence]) {
        for point in self.current().dependences.predecessors(items) {
            point.acquire(thread);
        }
    }

    pub fn begin_group(&mut self, thread: &mut Thread) {
        let running = self.current();
        let outer = running.position.group.replace(SyncPoint::new(thread));
        running.outer_groups.push(outer);
    }

    /// The tasks of the innermost group are complete, with all their descendants.
    pub fn end_group(&mut self, thread: &mut Thread) {
        let running = self.current();
        if let Some(outer) = running.outer_groups.pop() {
            std::mem::replace(&mut running.position.group, outer).inspect(|it| it.acquire(thread));
        }
    }
}
