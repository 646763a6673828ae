//! A thread's wait in progress, and charging it when it ends.

use lockprof_profile::live::{Account, Entry, LockKind, Metric, SpanKind, Tally};
use lockprof_profile::wait_class;
use rustc_hash::FxHashMap;

use super::rate_limiter::RateLimiter;
use super::spans::Interval;
use super::{Recorder, Sample, Site};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{Ending, LEDGER, Queue, Ticket};
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::sleepers;
use crate::state::{Activity, Local};
use crate::{arch, os};

/// A wait this long always gets its context, even if that means unwinding once it holds the lock.
const LONG_WAIT_NS: u64 = 1_000_000;
/// One in so many unwound waits also has its processor time measured, and fewer as their number
/// grows: measuring takes a system call inside the section.
const CPU_STRIDES: (u64, u64) = (8, 128);
const WAITS_PER_CPU_STRIDE: u64 = 128;
const MAX_CALLS: usize = 1024;

#[derive(Default)]
pub struct Waits {
    current: Option<Wait>,
    /// How many waits the thread has begun.
    pub begun: u64,
    /// The last wait to be unwound at each stack pointer and return address.
    last_by_call: FxHashMap<(u64, u64), Sample>,
    limiter: RateLimiter,
    /// For the waits of signalled threads to get their mutex back.
    retake_limiter: RateLimiter,
}

impl Waits {
    pub fn forget_calls(&mut self) {
        self.last_by_call.clear();
    }
}

#[derive(Clone, Copy)]
struct Wait {
    lock: LockAddress,
    /// The stack pointer and return address of the call.
    call: (u64, u64),
    ticket: Ticket,
    account: Option<Entry<'static, Account>>,
    /// Its context or, if it was not unwound, that of the last wait in the same call.
    tally: Option<Entry<'static, Tally>>,
    /// If the wait was unwound: its sample, and how many waits below [`LONG_WAIT_NS`] it stands
    /// for.
    sample: Option<(Sample, u64)>,
    /// The thread's clock at the start, if this wait's processor time is being measured, and how
    /// many unwound waits it stands for.
    cpu: Option<(u64, u64)>,
    /// Time within the wait that was spent on work, such as OpenMP tasks.
    worked: u64,
}

#[derive(Clone, Copy, Default)]
pub struct WaitEnd {
    pub at: u64,
    /// Whether it got what it was waiting for.
    pub took: bool,
    pub handoff: u64,
}

fn activity(kind: LockKind) -> Activity {
    match kind {
        LockKind::Spin | LockKind::OmpCritical | LockKind::OmpLock | LockKind::Marked => {
            Activity::Spinning
        }
        LockKind::OmpBarrier => Activity::AtBarrier,
        _ => Activity::Blocking,
    }
}

/// Whether a wait for `inner` is just how the thread goes about its wait for `outer`.
fn is_part_of(inner: LockAddress, outer: LockAddress) -> bool {
    match (outer.kind(), inner.kind()) {
        (LockKind::Marked, LockKind::Marked) => inner == outer,
        (LockKind::Marked | LockKind::OmpCritical | LockKind::OmpLock, _) => true,
        (LockKind::OmpBarrier, LockKind::Condition | LockKind::Futex) => true,
        _ => false,
    }
}

pub(super) fn count_wait(account: &Account, ns: u64) {
    account.wait.add(ns);
    account.waits[wait_class(ns)].add(1);
    account.longest_wait.set(account.longest_wait.get().max(ns));
}

impl Recorder {
    /// Returns `None` if this is part of a wait that is being recorded already.
    pub fn begin_wait(&mut self, site: Site, queue: Queue) -> Option<Ticket> {
        let tried_since = self.take_start_of_tries();
        if self.waits.current.is_some_and(|outer| is_part_of(site.lock, outer.lock)) {
            return None;
        }
        // A signal handler is waiting now, or has jumped out of the earlier wait.
        self.abandon_wait();
        if self.session.is_over() {
            return None;
        }
        let awaits_event = site.lock.is_signalled() || site.lock.kind() == LockKind::Futex;
        self.note_risk(site, if awaits_event { Metric::Awaits } else { Metric::Nests });
        self.waits.begun += 1;
        Local::get().refused.set((0, 0));

        // A futex's waker relies on the record that its waiter chose, so that must come first.
        let join = || LEDGER.begin_wait(queue, || tried_since.unwrap_or_else(os::now));
        let early = site.expected.is_none().then(join);
        let now = early.map_or_else(os::now, |ticket| ticket.since);
        let (context, sample) = self.place_wait(site, now);
        let ticket = early.unwrap_or_else(join);
        if ticket.slot.is_none() {
            self.session.arena.header().unshifted_waits.add_shared(1);
        }
        LOCK_INDEX.mark_contended(site.lock);

        let (account, kind) = (context.map(|context| context.account), site.lock.kind());
        if let Some((account, lock)) = account.and_then(|one| Some((one, one.lock.id()?))) {
            account.waiters.add(ticket.waiters);
            self.slot.status.begin_wait(lock, kind);
        }
        let thread = *self.thread;
        thread.waiting_account.set_id(account.map(|account| account.id));
        thread
            .waiting_tally
            .set_id(context.and_then(|context| context.tally).map(|tally| tally.id));
        thread.waiting_address.set(site.lock.address());
        for word in [&thread.waiting_holder, &thread.waiting_retake, &thread.waiting_signalled] {
            word.set(0);
        }
        let mut held = self.slot.holds.locks();
        thread
            .waiting_with
            .iter()
            .for_each(|word| word.set(held.next().map_or(0, LockAddress::address)));
        thread.waiting_since.set(ticket.since);

        // A condition wait begins inside a section, and is no part of the default effort.
        let cpu_stride =
            (self.waits.begun / WAITS_PER_CPU_STRIDE).clamp(CPU_STRIDES.0, CPU_STRIDES.1);
        let measured = activity(kind) == Activity::Blocking
            && kind != LockKind::Condition
            && sample.is_some_and(|(_, stride)| stride > 0)
            && self.random.below(cpu_stride) == 0;
        let cpu = measured.then(|| os::cpu_time(0)).flatten().zip(Some(cpu_stride));
        self.waits.current = Some(Wait {
            lock: site.lock,
            call: site.caller.call(),
            ticket,
            account,
            tally: context.and_then(|context| context.tally),
            sample,
            cpu,
            worked: 0,
        });
        Local::get().activity.set(activity(kind));
        Some(ticket)
    }

    /// Unwinds now if at all, when the thread has nothing better to do and does not yet hold the
    /// lock. Returns the wait's likely context, and its sample if it has one.
    ///
    /// Any wait may be the one that never ends, so one that is not chosen is still unwound, with no
    /// weight, unless the same call was unwound before and the thread holds nothing to deadlock
    /// with.
    fn place_wait(&mut self, site: Site, now: u64) -> (Option<Sample>, Option<(Sample, u64)>) {
        let call = site.caller.call();
        let lock = LOCK_INDEX.find(site.lock);
        let known = self.known_account(lock, |account| account.wait.get() > 0);
        let stride = match known {
            Some(_) => self.waits.limiter.by_count(now, &mut self.random),
            None => Some(1),
        };
        if let (None, Some(account), Some(last)) =
            (stride, known, self.waits.last_by_call.get(&call))
        {
            // A per-thread futex word serves one lock after another.
            let is_same_lock = site.expected.is_none() || last.account.id == account.id;
            let cannot_deadlock =
                site.lock.kind() == LockKind::Condition || self.slot.holds.locks().next().is_none();
            if is_same_lock && cannot_deadlock {
                return (Some(Sample { account, ..*last }), None);
            }
        }
        let Some(sample) = self.sample(site, Metric::Wait, None, None) else { return (None, None) };
        if self.waits.last_by_call.len() >= MAX_CALLS {
            self.waits.last_by_call.clear();
        }
        if self.waits.last_by_call.try_reserve(1).is_ok() {
            self.waits.last_by_call.insert(call, sample);
        }
        (Some(sample), Some((sample, stride.unwrap_or(0))))
    }

    pub fn waiting_account(&self) -> Option<&'static Account> {
        Some(self.waits.current?.account?.fields)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.waits.current.is_some()
    }

    /// The ticket of the wait in progress, if that is for `lock`.
    pub fn ticket(&self, lock: LockAddress) -> Option<Ticket> {
        self.waits.current.filter(|wait| wait.lock == lock).map(|wait| wait.ticket)
    }

    /// Whether the call that began the wait is gone from the stack, whose pointer is now `pointer`.
    pub fn has_left_wait(&self, pointer: u64) -> bool {
        let is_gone = |(frame, return_address): (u64, u64)| {
            pointer >= frame || os::read_word(arch::return_slot(frame)) != Some(return_address)
        };
        self.contexts.stack().contains(pointer)
            && self.waits.current.is_some_and(|wait| is_gone(wait.call))
    }

    /// A sample of `ns` has found the thread at work. At a barrier it is running a task, and any
    /// other wait is over.
    pub fn found_working(&mut self, ns: u64) {
        match &mut self.waits.current {
            Some(wait) if wait.lock.kind() == LockKind::OmpBarrier => {
                wait.worked += ns;
                LEDGER.discard_owed(wait.ticket.queue, ns, os::now());
                sleepers::shorten(self.slot.number, ns);
            }
            _ => self.abandon_wait(),
        }
    }

    /// Ends a wait that the thread never returned from, as when it was cancelled.
    pub fn abandon_wait(&mut self) {
        if let Some(wait) = self.waits.current {
            let is_own_loss = wait.lock.is_signalled() || wait.lock.kind() == LockKind::Futex;
            let ending = if is_own_loss { Ending::Withdrew } else { Ending::GaveUp };
            sleepers::abandon(self.slot.number);
            let at = LEDGER.end_wait(wait.ticket, ending, os::now).at;
            self.end_wait(None, WaitEnd { at, ..WaitEnd::default() });
        }
    }

    /// Call once the wait has left the ledger. `site` is `None` if its call is not on the stack.
    pub fn end_wait(&mut self, site: Option<Site>, end: WaitEnd) {
        let Some(wait) = self.waits.current.take() else { return };
        Local::get().activity.set(Activity::Working);
        self.slot.status.end_wait();
        self.thread.waiting_since.set(0);
        let ns = end.at.saturating_sub(wait.ticket.since + wait.worked);
        let Some(account) = wait.account else {
            let for_lock = !wait.lock.is_signalled();
            self.session.arena.header().dropped_wait.add_shared(if for_lock { ns } else { 0 });
            return;
        };
        if wait.lock.may_be_inlined() {
            Local::get().short_waits.count(ns);
        }
        count_wait(&account, ns);
        account.handoff.add(end.handoff);
        if end.took {
            account.contended.add(1);
            account.taken_address.set(wait.lock.address());
            account.taken_at.set(end.at);
        }

        let mut tally = wait.tally;
        if ns >= LONG_WAIT_NS {
            let late = || self.sample(site?, Metric::Wait, account.lock.id(), None);
            if let Some(sample) = wait.sample.map(|(sample, _)| sample).or_else(late) {
                sample.weight.add(ns);
                tally = sample.tally.or(tally);
            }
        } else if let Some((sample, stride)) = wait.sample {
            sample.weight.add(ns * stride);
        }
        let kind = if end.took { SpanKind::WaitAndTake } else { SpanKind::Wait };
        let (lock, address, from) = (account.lock.id(), wait.lock, wait.ticket.since);
        let interval = Interval { kind, lock, address, from, to: end.at };
        if let Some(tally) = wait.tally.filter(|_| self.has_tick(from, end.at)) {
            self.log_interval(interval, tally);
        }
        if let Some(tally) = tally.filter(|_| self.keeps_event(address, from, end.at)) {
            self.log_event(interval, tally, ns);
        }
        if let (Some((before, cpu_stride)), Some((_, stride))) = (wait.cpu, wait.sample) {
            let spent = os::cpu_time(0).unwrap_or(before).saturating_sub(before).min(ns);
            // Shared with the signal handler.
            self.thread.not_work.add_shared(spent * stride * cpu_stride);
        }
    }

    /// The condition wait that has just begun will want the mutex at `site` back.
    pub fn expect_retake(&mut self, site: Site) -> Option<()> {
        let known = self.known_account(LOCK_INDEX.find(site.lock), |_| true);
        let account =
            known.or_else(|| Some(self.sample(site, Metric::Wait, None, None)?.account))?;
        self.thread.waiting_retake.set_id(account.id);
        self.thread.waiting_address.set(site.lock.address());
        Some(())
    }

    /// The last `ns` of a condition wait, which ended `at`, were a wait for the mutex at `site`.
    pub fn charge_retake(&mut self, site: Site, ns: u64, at: u64) {
        let ns = ns.min(at.saturating_sub(self.session.arena.header().window_start.get()));
        let known = self.known_account(LOCK_INDEX.find(site.lock), |one| one.wait.get() > 0);
        let weight =
            known.map_or(Some(ns), |_| self.waits.retake_limiter.by_size(ns, at, &mut self.random));
        let sample = weight.and_then(|weight| {
            self.sample(site, Metric::Wait, None, None).inspect(|one| one.weight.add(weight))
        });
        if let Some(account) = sample.map(|sample| sample.account).or(known) {
            count_wait(&account, ns);
            account.contended.add(1);
            account.waiters.add(1 + LEDGER.waiters(Queue::second(site.lock)));
            let (kind, lock, from) =
                (SpanKind::WaitAndTake, account.lock.id(), at.saturating_sub(ns));
            let (is_span, is_event) =
                (self.has_tick(from, at), self.keeps_event(site.lock, from, at));
            if is_span || is_event {
                let placed = sample.or_else(|| self.sample(site, Metric::Wait, lock, None));
                let wait = Interval { kind, lock, address: site.lock, from, to: at };
                let Some(tally) = placed.and_then(|placed| placed.tally) else { return };
                if is_span {
                    self.log_interval(wait, tally);
                }
                if is_event {
                    self.log_event(wait, tally, ns);
                }
            }
        }
    }
}
