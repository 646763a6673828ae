//! Noticing that a section signals, or does I/O. Either is often inside a busy section, so a repeat
//! mostly gets no further than a comparison.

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

pub fn note_transfer(caller: Caller) {
    let section = Local::holds().and_then(|holds| holds.each().next());
    if section.is_some_and(|(_, taken_at)| Local::get().last_transfer.is_new(caller, taken_at)) {
        // The call is on no lock, and no mutex has this address.
        let site = Site::new(LockAddress::new(LockKind::Futex, std::ptr::null::<u8>()), caller);
        record::with_recorder(|recorder| recorder.note_risk(site, Metric::Transfers));
    }
}
