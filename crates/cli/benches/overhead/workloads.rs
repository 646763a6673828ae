//! The programs that are timed, each sized to this machine.

use std::io::Write;
use std::process::Stdio;
use std::time::Instant;

use crate::measure::{command, seconds};
use crate::memcached;
use crate::support::approx::rust;
use crate::support::{Bench, run};

pub const SECONDS: f64 = 3.0;
/// Sizes aim this much above the least, since the machine's speed varies.
const MARGIN: f64 = 1.1;

pub enum Job {
    /// With the acquisitions of each thread, if they are known.
    Command(String, Option<f64>),
    /// With the requests of each client.
    Memcached(usize),
}

impl Job {
    /// The wall time under `prefix`, or `None` if that was a time limit and has ended it.
    pub fn seconds(&self, bench: &Bench, prefix: &[&str]) -> Option<f64> {
        let line = match self {
            Self::Command(line, _) => line,
            &Self::Memcached(requests) => return memcached::seconds(bench, prefix, requests),
        };
        let start = Instant::now();
        let ran = run(command(bench, prefix, line).stdout(Stdio::null()));
        let time = start.elapsed().as_secs_f64();
        (prefix.first() != Some(&"timeout") || ran.status.is_some()).then(|| ran.ok()).map(|_| time)
    }

    pub fn rate(&self, seconds: f64) -> Option<String> {
        let Self::Command(_, Some(rounds)) = self else { return None };
        Some(format!("{:.0} a second each", rounds / seconds))
    }
}

pub struct Workload {
    pub name: &'static str,
    pub target: f64,
    pub prepare: fn(&Bench) -> Job,
}

const fn row(name: &'static str, target: f64, prepare: fn(&Bench) -> Job) -> Workload {
    Workload { name, target, prepare }
}

pub const WORKLOADS: [Workload; 12] = [
    row("30,000 a second, mutex", 1.02, |bench| paced(bench, "mutex", 30e3)),
    row("30,000 a second, spin", 1.02, |bench| paced(bench, "spin", 30e3)),
    row("1 million a second, mutex", 1.05, |bench| paced(bench, "mutex", 1e6)),
    row("65 million locks", 1.08, many_locks),
    row("empty loop, mutex", 1.25, |bench| unpaced(bench, "mutex 1", [0.0; 3])),
    row("empty loop, spin", 1.25, |bench| unpaced(bench, "spin 1", [0.0; 3])),
    row("50 ns sections, 60 deep", 1.10, |bench| {
        let step = step_ns(bench);
        unpaced(bench, "mutex 4", [100.0 / step, 50.0 / step, 60.0])
    }),
    row("real: db_bench", 1.03, |bench| {
        sized(bench, 2e4, |keys| Job::Command(db_bench(keys), None))
    }),
    row("real: memcached", 1.03, |bench| sized(bench, 1e3, |size| Job::Memcached(size as usize))),
    row("real: pigz", 1.03, |bench| on_text(bench, "pigz -p 4 -c input")),
    row("real: x264", 1.03, |bench| {
        on_text(bench, "x264 --quiet --threads 4 --demuxer raw --input-res 640x360 -o - input")
    }),
    row("real: Rust word count", 1.03, |bench| {
        sized(bench, 0.5, |scale| Job::Command(format!("{} {scale}", rust("words")), None))
    }),
];

fn db_bench(keys: f64) -> String {
    format!(
        "db_bench --db=db --benchmarks=fillrandom,readrandom --threads=4 --seed=1 --num={keys:.0}"
    )
}

/// The job of the size that takes long enough. Fixed costs make the first guess fall short.
fn sized(bench: &Bench, first: f64, job: impl Fn(f64) -> Job) -> Job {
    let better = |size: f64| size * MARGIN * SECONDS / job(size).seconds(bench, &[]).unwrap();
    job(better(better(first)))
}

fn step_ns(bench: &Bench) -> f64 {
    bench.build("bench/loop.c", "loop", &[]);
    let time = |_| seconds(&mut command(bench, &[], "./loop mutex 1 1 0 100000000 0"));
    10.0 * (0..3).map(time).fold(f64::INFINITY, f64::min)
}

/// Two threads on one lock, with a tenth of each round inside it.
fn paced(bench: &Bench, kind: &str, rate: f64) -> Job {
    let job = |rounds: f64, steps: f64| {
        let (outside, inside) = (0.9 * steps, 0.1 * steps);
        Job::Command(
            format!("./loop {kind} 2 {rounds:.0} {outside:.0} {inside:.0} 0"),
            Some(rounds),
        )
    };
    let better = |steps, _| steps * 0.5 / job(0.5 * rate, steps).seconds(bench, &[]).unwrap();
    job(MARGIN * SECONDS * rate, (0..4).fold(1e9 / rate / step_ns(bench), better))
}

fn unpaced(bench: &Bench, who: &str, [outside, inside, depth]: [f64; 3]) -> Job {
    bench.build("bench/loop.c", "loop", &[]);
    sized(bench, 2e6, |rounds| {
        let line = format!("./loop {who} {rounds:.0} {outside:.0} {inside:.0} {depth}");
        Job::Command(line, Some(rounds))
    })
}

fn many_locks(bench: &Bench) -> Job {
    bench.build("bench/many_locks.c", "many_locks", &[]);
    let steps = 50.0 / step_ns(bench);
    Job::Command(format!("./many_locks 65000000 340000 {steps:.0}"), Some(65e6))
}

/// A command that reads `input`, which is lines of numbers.
fn on_text(bench: &Bench, line: &str) -> Job {
    sized(bench, 1e6, |lines| {
        let mut file = std::io::BufWriter::new(std::fs::File::create(bench.path("input")).unwrap());
        (0..lines as u64).for_each(|line| writeln!(file, "{}", line * line % 1_000_003).unwrap());
        file.into_inner().unwrap().sync_all().unwrap();
        Job::Command(line.into(), None)
    })
}
