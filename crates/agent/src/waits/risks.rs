//! Noticing that a section signals, does I/O, allocates, or starts or joins a thread. Such a call is
//! often inside a busy section, so a repeat mostly gets no further than a comparison.

use lockprof_profile::live::{LockKind, Metric};

use super::delays;
use crate::arch::Caller;
use crate::record::{self, Site};
use crate::shared::address::LockAddress;
use crate::state::Local;
use crate::thread;

/// Marks the section from which the signal at `site` comes. A condition's may come just after it.
#[inline(always)]
pub fn note_signal(site: Site) {
    let Some(holds) = Local::holds() else { return delays::point() };
    let is_related = !holds.is_empty() || site.lock.kind() == LockKind::Condition;
    let Some((lock, taken_at)) = holds.latest().filter(|_| is_related) else { return };
    if Local::get().last_signal.is_new(site.caller, taken_at) {
        record_signal(site, lock, taken_at, holds.is_empty());
    }
}

#[cold]
#[inline(never)]
fn record_signal(site: Site, lock: LockAddress, taken_at: u64, has_left: bool) {
    thread::record(|recorder| match has_left {
        true => _ = recorder.note_risk_of(lock, taken_at, site, Metric::Signals),
        false => recorder.note_risk(site, Metric::Signals),
    });
}

/// The return address of the call that began one of the thread's sections, if it is in any.
fn section() -> Option<u64> {
    Local::holds()?.each().next().map(|(_, taken_at)| taken_at)
}

/// Marks the thread's sections for a call that is on no lock.
fn note_call(caller: Caller, risk: Metric) {
    // No mutex has this address.
    let site = Site::new(LockAddress::new(LockKind::Futex, std::ptr::null::<u8>()), caller);
    record::with_recorder(|recorder| recorder.note_risk(site, risk));
}

pub fn note_transfer(caller: Caller) {
    if section().is_some_and(|taken_at| Local::get().last_transfer.is_new(caller, taken_at)) {
        note_call(caller, Metric::Transfers);
    }
}

pub fn note_allocation(caller: Caller) {
    let Some(holds) = Local::holds() else { return };
    let sections = holds.each().fold(0, |hash, (_, taken_at)| hash ^ taken_at);
    if Local::get().allocations.is_new(sections) {
        note_call(caller, Metric::Allocates);
    }
}

pub fn note_thread_call(caller: Caller) {
    if section().is_some() {
        note_call(caller, Metric::Threads);
    }
}
