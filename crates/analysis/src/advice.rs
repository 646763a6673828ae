//! The symptom that a lock's measurements show, where they show one plainly.

use lockprof_profile::file::{Class, Metric, Order};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::candidates::is_in_io;
use crate::locks::{self, Row, Site};
use crate::{Selection, fairness, runs};

/// A lock whose waiting is a smaller share of all effort gets no advice.
const NOTABLE_EFFORT: f64 = 0.01;
/// A cause explains a lock if it accounts for this share of the lock's waiting, or of its hold
/// time.
const DOMINANT_SHARE: f64 = 0.5;
/// The share of a lock's blame for which a holder must have slept.
const NOTABLE_SLEEP: f64 = 0.25;
/// A section is long if it takes longer than waking a sleeper does.
const LONG_NS: u64 = 20_000;
/// Work is sampled, so less than this cannot be told from none.
const MEASURABLE_NS: u64 = 40_000_000;
/// With fewer waits than this, a share of hand-off says more about one wake-up than about the lock.
const MANY_WAITS: u64 = 50;
/// A thread is starved if one of its waits lasted at least `STARVING_NS` and at least
/// `STARVING_SHARE` of the time that the lock was in use, while `STARVING_PASSES` acquisitions for
/// each thread went ahead of it.
const STARVING_SHARE: f64 = 0.2;
const STARVING_PASSES: u64 = 20;
const STARVING_NS: u64 = 50_000_000;

pub enum Symptom {
    /// Two threads were inside at once, this many times.
    Broken(u64),
    /// The holder sleeps or does I/O in its section, for this long.
    Sleeps {
        holder: Site,
        ns: u64,
    },
    /// The thread and its longest wait.
    Starves(Order),
    /// Holders lose the processor without having asked to.
    Preempted,
    /// A spin lock stands free, so those that wait for it are not running.
    Spinners,
    HandOff,
    LongSection(Site),
    /// No holder stands out.
    Crowded,
}

/// What the samples say of one lock, besides its row.
#[derive(Default)]
struct Evidence<'a> {
    /// The waiting that passes the filters.
    wait: u64,
    sleeps: Vec<Site>,
    /// Sampled work in its sections, other than in calls for I/O.
    computing: u64,
    /// The functions, at any depth, from which its sections made such calls.
    transferring: FxHashSet<u32>,
    /// Uncontended acquisitions, by function.
    acquisitions: FxHashMap<u32, u64>,
    order: Option<fairness::Row<'a>>,
}

fn function(selection: &Selection, frame: u32) -> u32 {
    selection.profile.frames[frame as usize].function
}

fn gather<'a>(selection: &Selection<'a>) -> FxHashMap<u32, Evidence<'a>> {
    let mut all: FxHashMap<u32, Evidence> = FxHashMap::default();
    for sample in selection.samples() {
        let Some(lock) = sample.lock.map(|lock| all.entry(lock).or_default()) else { continue };
        match sample.metric() {
            Metric::Wait => lock.wait += sample.value,
            Metric::Held | Metric::HeldOuter if !is_in_io(selection, sample.context) => {
                lock.computing += sample.value;
            }
            Metric::Transfers => {
                lock.transferring
                    .extend(selection.frames(sample.context).map(|at| function(selection, at)));
            }
            Metric::Acquire => {
                let site =
                    selection.frame_of(selection.roles.site(selection.profile, sample.context));
                *lock.acquisitions.entry(function(selection, site)).or_default() += sample.value;
            }
            _ => {}
        }
    }
    for site in locks::sites(selection, Metric::Blocked) {
        all.entry(site.lock).or_default().sleeps.push(site);
    }
    for row in fairness::rows(selection) {
        let index = row.index;
        all.entry(index).or_default().order = Some(row);
    }
    all
}

struct Diagnosis<'s, 'a> {
    selection: &'s Selection<'a>,
    row: &'s Row<'a>,
    evidence: &'s Evidence<'a>,
}

impl Diagnosis<'_, '_> {
    fn starvation(&self) -> Option<Symptom> {
        let order = self.evidence.order.as_ref()?;
        let is_starved = |one: &&&Order| {
            one.longest_wait_ns >= STARVING_NS.max((STARVING_SHARE * order.span_ns as f64) as u64)
                && one.longest_wait_passed >= STARVING_PASSES * order.threads.len() as u64
        };
        let starved = order.threads.iter().filter(is_starved).max_by_key(|one| one.longest_wait_ns);
        starved.map(|&&one| Symptom::Starves(one))
    }

    fn sleep(&self) -> Option<Symptom> {
        let mut holders =
            self.row.holders.iter().take_while(|one| self.row.share(one.value) >= NOTABLE_SLEEP);
        holders.find_map(|&holder| {
            let place = self.selection.location(holder.frame);
            let mut sites = self.evidence.sleeps.iter();
            let ns = sites.find(|site| self.selection.location(site.frame) == place)?.value;
            // Each moment of a hold is blamed once for every waiter.
            let explains =
                ns as f64 * self.row.mean_waiters() >= NOTABLE_SLEEP * holder.value as f64;
            explains.then_some(Symptom::Sleeps { holder, ns })
        })
    }

    /// Finds I/O that never sleeps, such as writing to the page cache. Its time is the holders'
    /// processor time minus their sampled computing.
    fn transfers(&self) -> Option<Symptom> {
        let (holder, on_cpu) =
            (*self.row.holders.first()?, self.row.hold.saturating_sub(self.row.hold_off_cpu));
        let ns = on_cpu.saturating_sub(self.evidence.computing);
        let does_io = self.evidence.transferring.contains(&function(self.selection, holder.frame));
        (does_io && ns >= MEASURABLE_NS && ns as f64 > DOMINANT_SHARE * on_cpu as f64)
            .then_some(Symptom::Sleeps { holder, ns })
    }

    /// Estimates the length of the top holder's section. The mean wait is a poor measure, since a
    /// wait behind short sections is long too if others keep going ahead. So it is used only for
    /// locks whose holds are not seen.
    fn long_section(&self) -> Option<Symptom> {
        let row = self.row;
        let first =
            *row.holders.first().filter(|first| self.row.share(first.value) >= DOMINANT_SHARE)?;
        let own = function(self.selection, first.frame);
        let waits = row.waiters.iter().filter(|site| function(self.selection, site.frame) == own);
        let contended = self.row.share(waits.map(|site| site.value).sum()) * row.contended as f64;
        let holds = contended + self.evidence.acquisitions.get(&own).copied().unwrap_or(0) as f64;
        // Each moment of a hold is blamed once for every waiter.
        let length = first.value as f64 / row.mean_waiters().max(1.0) / holds.max(1.0);
        let length = if row.has_holds() { length as u64 } else { row.mean_wait() };
        (length >= LONG_NS).then_some(Symptom::LongSection(first))
    }

    fn symptom(&self) -> Option<Symptom> {
        let Self { selection, row, evidence } = self;
        if let Some(times @ 1..) =
            evidence.order.as_ref().map(|order| order.all.exclusion_violations)
        {
            return Some(Symptom::Broken(times));
        }
        // If the filters keep only part of a lock's waiting, there is not enough to judge it by.
        if row.lock.class() != Class::Lock
            || row.wait == 0
            || evidence.wait != row.wait
            || (row.wait as f64) < NOTABLE_EFFORT * selection.effort.total() as f64
            || self.row.share(row.unattributed) > DOMINANT_SHARE
        {
            return None;
        }
        let is_frequent = row.wait_count() >= MANY_WAITS;
        let is_free = is_frequent && self.row.share(row.handoff) > DOMINANT_SHARE;
        let is_preempted = is_frequent
            && row.hold_off_cpu as f64 > DOMINANT_SHARE * row.hold as f64
            && evidence.sleeps.is_empty()
            && runs::all_see_risks(selection.profile);
        let spins = row.lock.kind == "spin" && row.mean_waiters() > 2.0;
        (self.starvation().filter(|_| !spins).or_else(|| self.sleep()).or_else(|| self.transfers()))
            .or(is_free.then_some(if spins { Symptom::Spinners } else { Symptom::HandOff }))
            .or(is_preempted.then_some(Symptom::Preempted))
            .or_else(|| self.long_section())
            .or(is_frequent.then_some(Symptom::Crowded))
    }
}

/// The symptom of each of `rows` that has one, by the index of its lock.
pub fn symptoms(selection: &Selection, rows: &[Row]) -> FxHashMap<u32, Symptom> {
    let all = gather(selection);
    let symptom =
        |row: &Row| Diagnosis { selection, row, evidence: all.get(&row.index)? }.symptom();
    rows.iter().filter_map(|row| Some((row.index, symptom(row)?))).collect()
}
