//! What recording costs, beside perf and Valgrind's DRD: the wall time of each tool's whole command
//! over that of the plain run. `TOOLS=lockprof` leaves the others out.

#[path = "../measure/mod.rs"]
mod measure;
mod memcached;
#[path = "../../tests/support/mod.rs"]
mod support;
mod workloads;

use measure::{PERF, RECORD, Spread, is_chosen, turns, verdict};
use support::{Bench, LOCKPROF};
use workloads::{SECONDS, WORKLOADS, Workload};

const TURNS: usize = 7;
const TIMER: [&str; 4] = [LOCKPROF, "record", "--sampler=timer", "--"];
/// perf and the timer run in one turn of this many, and DRD once.
const PERF_GAP: usize = 3;
const DRD_LIMIT: f64 = 5.0;

fn is_wanted(tool: &str) -> bool {
    std::env::var("TOOLS").ok().is_none_or(|list| list.is_empty() || list.contains(tool))
}

fn compare(bench: &Bench, workload: &Workload) {
    let job = (workload.prepare)(bench);
    let run = |prefix: &[&str]| job.seconds(bench, prefix).expect("no time limit was set");
    let [mut plain, mut ours, mut timer, mut perf, mut noise] = [const { Vec::new() }; _];
    // A tool's run lies between two plain ones, so that drift in the machine's speed cancels.
    for turn in 0..turns(TURNS) {
        let (before, recorded, after) = (run(&[]), run(&RECORD), run(&[]));
        plain.extend([before, after]);
        ours.push(recorded / before.midpoint(after));
        noise.push(after / before);
        if turn % PERF_GAP == 0 && is_wanted("perf") {
            let (with_timer, with_perf, plain) =
                (run(&TIMER), run(&PERF), after.midpoint(run(&[])));
            timer.push(with_timer / plain);
            perf.push(with_perf / plain);
        }
    }
    let (plain, ours) = (Spread::of(plain).median, Spread::of(ours));
    let [timer, perf] = [timer, perf]
        .map(|all| if all.is_empty() { String::new() } else { Spread::of(all).ratio() });
    let drd = is_wanted("drd").then(|| {
        let limit = format!("{:.1}", DRD_LIMIT * plain);
        let prefix =
            ["timeout", "--signal=KILL", &limit, "valgrind", "--tool=drd", "--log-file=drd.log"];
        job.seconds(bench, &prefix)
            .map_or(format!("over {DRD_LIMIT}x"), |time| format!("{:.1}x", time / plain))
    });
    println!(
        "{:<30}{plain:>5.1} s  {:<20}{:<20}{:<20}{:<20}{:<9}{:.2}x {:<7}{}",
        workload.name,
        Spread::of(noise).ratio(),
        ours.ratio(),
        timer,
        perf,
        drd.unwrap_or_default(),
        workload.target,
        verdict(ours.median <= workload.target),
        job.rate(plain).unwrap_or_default(),
    );
}

fn main() {
    let chosen: Vec<_> =
        WORKLOADS.iter().filter(|one| is_chosen(&format!("time {}", one.name))).collect();
    if chosen.is_empty() {
        return;
    }
    let turns = turns(TURNS);
    println!(
        "Time against the plain run: median (middle half) of {turns} turns, of {SECONDS} s or more.\n"
    );
    println!(
        "{:<30}{:>7}  {:<20}{:<20}{:<20}{:<20}{:<9}target",
        "workload", "plain", "plain (the noise)", "lockprof", "with its timer", "perf", "DRD"
    );
    for workload in chosen {
        compare(&Bench::new(), workload);
    }
}
