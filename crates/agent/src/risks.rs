//! Noticing that a section signals, or does I/O. Either is often inside a busy section, so a repeat
//! mostly gets no further than a comparison.

use std::cell::Cell;

use lockprof_profile::live::{LockKind, Metric};

use crate::address::LockAddress;
use crate::arch::Caller;
use crate::local::Local;
use crate::table::Site;
use crate::{delays, thread};

/// A hash of a thread's last such call and its section, and a count of calls that wraps.
pub struct Recent(Cell<(u64, u8)>);

impl Recent {
    /// A number that changes with each call.
    pub fn tick(&self) -> u8 {
        self.0.get().1
    }

    #[inline(always)]
    fn is_news(&self, caller: Caller, taken_at: u64) -> bool {
        let ((pointer, return_address), (last, repeats)) = (caller.call(), self.0.get());
        let print = pointer ^ return_address << 16 ^ taken_at << 32;
        self.0.set((print, repeats.wrapping_add(1)));
        print != last || repeats == 0
    }
}

/// Marks the section from which the signal at `site` comes. A condition's may come just after it.
#[inline(always)]
pub fn note_signal(site: Site) {
    let Some(holds) = Local::holds() else { return delays::point() };
    let is_related = !holds.is_empty() || site.lock.kind() == LockKind::Condition;
    let Some((lock, taken_at)) = holds.latest().filter(|_| is_related) else { return };
    if Local::get().last_signal.is_news(site.caller, taken_at) {
        record_signal(site, lock, taken_at, holds.is_empty());
    }
}

#[cold]
#[inline(never)]
fn record_signal(site: Site, lock: LockAddress, taken_at: u64, has_left: bool) {
    thread::record(|table| match has_left {
        true => _ = table.note_risk_of(lock, taken_at, site, Metric::Signals),
        false => table.note_risk(site, Metric::Signals),
    });
}

pub fn note_transfer(caller: Caller) {
    let section = Local::holds().and_then(|holds| holds.each().next());
    if section.is_some_and(|(_, taken_at)| Local::get().last_transfer.is_news(caller, taken_at)) {
        // The call is on no lock, and no mutex has this address.
        let site = Site::new(LockAddress::new(LockKind::Futex, std::ptr::null::<u8>()), caller);
        thread::record_if_attached(|table| table.note_risk(site, Metric::Transfers));
    }
}
