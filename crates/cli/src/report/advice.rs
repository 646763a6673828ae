//! The words for a lock's symptom: the evidence, and then the remedy.

use lockprof_analysis::advice::Symptom;
use lockprof_analysis::locks::{Row, Site};

use super::sites;
use crate::input::Subject;
use crate::text::{count, duration, percent, plural};

pub struct Advice {
    /// As the JSON and `docs/remedies.md` have it.
    pub symptom: &'static str,
    pub evidence: String,
    pub remedy: &'static str,
}

/// A lock whose holders mostly wait for another has no fault of its own, whatever its `symptom` seems to be.
pub fn of(subject: &Subject, row: &Row, symptom: Option<&Symptom>) -> Option<Advice> {
    let chains = || {
        subject.chains.iter().filter(|chain| chain.links[0].0 == row.index && !chain.is_deadlock)
    };
    let passed = row.share(chains().map(|chain| chain.wait).sum()).min(1.0);
    Some(match (symptom?, chains().next()) {
        (symptom @ Symptom::Broken(_), _) => of_symptom(subject, row, symptom),
        (_, Some(chain)) if passed > 0.5 => Advice {
            symptom: "nested lock",
            evidence: format!(
                "for {} of the waiting its holder, mostly {}, was waiting for another lock",
                percent(passed),
                sites::named(subject, chain.links[0].1)
            ),
            remedy: "Fix the lock at the end of the chain, or release this one before taking the next",
        },
        (symptom, _) => of_symptom(subject, row, symptom),
    })
}

fn of_symptom(subject: &Subject, row: &Row, symptom: &Symptom) -> Advice {
    let share = |ns: u64| percent(row.share(ns));
    let section = |site: &Site| {
        let name = subject.naming.name(&subject.selection, site.frame);
        let place = sites::place(subject, site).filter(|_| !name.contains("+0x"));
        place.map_or(name.to_string(), |place| format!("{name} ({place})"))
    };
    let waits = plural(row.wait_count(), "wait");
    let (symptom, evidence, remedy) = match symptom {
        Symptom::Broken(times) => (
            "broken exclusion",
            format!("{} entered while another thread was inside", plural(*times, "acquisition")),
            "Fix the lock, or the places of its marks, before anything else",
        ),
        Symptom::Sleeps { holder, ns } => (
            "I/O under the lock",
            format!(
                "{} spent about {} in I/O or asleep with the lock held, and caused {} of the waiting",
                section(holder),
                duration(*ns),
                share(holder.value)
            ),
            "Copy what it needs, unlock, and then do the I/O",
        ),
        Symptom::Starves(order) => (
            "starved thread",
            format!(
                "{} waited {} while {} other acquisitions went ahead",
                subject.thread_label(order.thread),
                duration(order.longest_wait_ns),
                count(order.longest_wait_passed)
            ),
            "If that delay matters, a fair lock bounds it, at a cost in throughput",
        ),
        Symptom::Preempted => (
            "pre-empted holders",
            format!(
                "holders were off the processor for {} of their time, and none was seen to sleep",
                percent(row.off_cpu_share())
            ),
            "Run no more busy threads than there are cores",
        ),
        Symptom::Spinners => (
            "idle spinners",
            format!(
                "the lock was free for {} of the waiting, so its waiters were not running",
                share(row.handoff)
            ),
            "Use a mutex, or run no more busy threads than there are cores",
        ),
        Symptom::HandOff => (
            "mostly hand-off",
            format!("the lock was free for {} of the time of its {waits}", share(row.handoff)),
            "Shorter sections will not help: take it less often, in batches, or split it",
        ),
        Symptom::LongSection(holder) => (
            "one long section",
            format!(
                "{} caused {} of the waiting, and the mean wait is {}",
                section(holder),
                share(holder.value),
                duration(row.mean_wait())
            ),
            "Move work, and any I/O, out of it. If it only computes and threads seldom touch the same data, \
             try an adaptive lock; if it can be skipped, see --candidates",
        ),
        Symptom::Crowded => (
            "many sections",
            format!(
                "{waits} of {} on average, with no one long section behind them",
                duration(row.mean_wait())
            ),
            "Split the lock by data, or keep data per thread. An adaptive lock or an approximate structure \
             may do that for you",
        ),
    };
    Advice { symptom, evidence, remedy }
}
