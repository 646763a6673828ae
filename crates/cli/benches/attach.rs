//! The throughput that a server loses while lockprof is attached to it, and afterwards.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::time::Instant;

use measure::{Spread, is_chosen, turns, verdict};
use support::Bench;
use support::attach::Recorder;
use support::memcached::Memcached;
use support::postgres::Cluster;

const MOST_LOST: f64 = 0.02;

/// Each turn measures the throughput while attached, between two measurements without lockprof. The second
/// of those shows whether anything is left behind.
fn compare(name: &str, bench: &Bench, pid: u32, mut throughput: impl FnMut() -> f64) -> bool {
    let (mut during, mut afterwards, mut shares) = (Vec::new(), Vec::new(), Vec::new());
    throughput();
    let mut before = throughput();
    for _ in 0..turns(15) {
        let recorder = Recorder::attach(bench, pid, &[]);
        let used = || {
            let clock =
                nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(recorder.pid() as i32));
            std::time::Duration::from(clock.unwrap().now().unwrap()).as_secs_f64()
        };
        let (start, used_before, attached) = (Instant::now(), used(), throughput());
        shares.push((used() - used_before) / start.elapsed().as_secs_f64());
        recorder.interrupt();
        let after = throughput();
        during.push(2.0 * attached / (before + after));
        afterwards.push(after / std::mem::replace(&mut before, after));
    }
    let [during, afterwards, shares] = [during, afterwards, shares].map(Spread::of);
    let is_met = during.median > 1.0 - MOST_LOST && afterwards.median > 1.0 - MOST_LOST;
    println!(
        "{name:<12}{:<24}{:<24}{:>5.1}%  {}",
        during.ratio(),
        afterwards.ratio(),
        100.0 * shares.median,
        verdict(is_met)
    );
    is_met
}

fn main() -> ExitCode {
    let (bench, mut is_met) = (Bench::new(), true);
    if is_chosen("attach memcached") || is_chosen("attach postgresql") {
        println!(
            "Throughput against no lockprof: median (middle half). Then lockprof's share of one core."
        );
        println!("{:<12}{:<24}afterwards", "", "attached");
    }
    if is_chosen("attach memcached") {
        let server = Memcached::start(&bench, &[]);
        is_met &= compare("memcached", &bench, server.pid(), || {
            let start = Instant::now();
            server.load(20_000);
            1.0 / start.elapsed().as_secs_f64()
        });
    }
    if is_chosen("attach postgresql") {
        let mut cluster = Cluster::new(&bench);
        cluster.start(&[]);
        is_met &= compare("PostgreSQL", &bench, cluster.pid(), || {
            let output = cluster.run(&["pgbench", "--client=16", "--jobs=2", "--time=3"]);
            output.split_once("tps = ").unwrap().1.split(' ').next().unwrap().parse().unwrap()
        });
    }
    if is_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
