//! Atomics, barriers and channels.

use racewarden_engine::{AccessKind, Atomic, Barrier, Channel, Impossible, ThreadClocks};
use racewarden_recording::{Event, Flags, Op};

use super::Replay;
use super::threads::Pause;
use crate::names::Names;

impl Replay {
    /// The operation's own access comes after its reading half, and before its writing half.
    pub(super) fn atomic(&mut self, event: &Event, names: &Names) {
        if event.op != Op::Store {
            self.acquire(event);
        }
        if event.op == Op::Load {
            return self.access(event, AccessKind::AtomicRead, names);
        }
        self.access(event, AccessKind::AtomicWrite, names);
        self.release(event, event.op == Op::Store);
    }

    pub(super) fn acquire(&mut self, event: &Event) {
        self.in_each_order(event, |atomic, clocks| {
            atomic.load(clocks, event.order.load())
        });
    }

    pub(super) fn release(&mut self, event: &Event, replaces: bool) {
        self.in_each_order(event, |atomic, clocks| match replaces {
            true => atomic.store(clocks, event.order.store()),
            false => atomic.modify(clocks, event.order.store()),
        });
    }

    fn in_each_order(&mut self, event: &Event, step: impl Fn(&mut Atomic, &mut ThreadClocks)) {
        let (object, actor) = (
            self.objects.at(event.target),
            self.threads.actor(event.thread),
        );
        step(&mut object.atomic, &mut actor.clocks);
        if let Some(clocks) = &mut actor.unlocked
            && !event.flags.has(Flags::PASSES_LOCK)
        {
            step(&mut object.extras().unlocked, clocks);
        }
    }

    /// The parties do nothing until the last has arrived, so they all leave then.
    pub(super) fn arrive(&mut self, event: &Event) {
        let new = || Box::new(([0; 2].map(|_| Barrier::new(event.size as u32)), Vec::new()));
        let extras = self.objects.at(event.target).extras();
        let (barriers, parties) = &mut **extras.barrier.get_or_insert_with(new);
        parties.push(event.thread);
        let orders = self.threads.actor(event.thread).orders().zip(barriers);
        let phases: Vec<_> = orders
            .filter_map(|(clocks, it)| it.arrive(clocks))
            .collect();
        if phases.is_empty() {
            return;
        }
        for party in parties.drain(..) {
            let orders = self
                .threads
                .find(party)
                .into_iter()
                .flat_map(|it| it.orders());
            orders
                .zip(&phases)
                .for_each(|(clocks, it)| clocks.acquire(it));
        }
    }

    pub(super) fn channel(&mut self, event: &Event, names: &Names) -> Result<(), String> {
        let fault = |cause: &str| {
            let (op, channel) = (event.op.name(), names.shown(event.target));
            format!("`{op}` of the channel {channel}, which {cause}")
        };
        let extras = self.objects.at(event.target).extras();
        if event.op == Op::Channel {
            extras.channel = Some(Box::new([0; 2].map(|_| Channel::new(event.size))));
            return Ok(());
        }
        let channels = (extras.channel.as_mut()).ok_or_else(|| fault("has not been declared"))?;
        let blocks = event.op == Op::Send && channels[0].is_unbuffered();
        let mut meetings = Vec::new();
        let actor = self.threads.actor(event.thread);
        for (clocks, channel) in actor.orders().zip(channels.iter_mut()) {
            let outcome = match event.op {
                Op::Send => channel.send(clocks, event.thread),
                Op::Recv => channel.receive(clocks).map(|it| meetings.extend(it)),
                _ => channel.close(clocks),
            };
            outcome.map_err(|impossible| match impossible {
                Impossible::Closed => fault("is closed"),
                Impossible::Full => fault("is full"),
                Impossible::Empty => fault("is empty and not closed"),
            })?;
        }
        if blocks {
            actor.pause = Some(Box::new(Pause::Sending(event.target)));
        }
        if let Some(sender) = meetings.first().and_then(|it| self.threads.find(it.0)) {
            sender.pause.take_if(|it| matches!(**it, Pause::Sending(_)));
            (sender.orders().zip(&meetings)).for_each(|(clocks, it)| clocks.acquire(&it.1));
        }
        Ok(())
    }
}
