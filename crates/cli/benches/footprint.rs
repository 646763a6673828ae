//! The costs of lockprof besides its time in a run: distortion, start-up, memory, and reading a profile.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use lockprof_profile::file::{Sample, Thread};
use measure::{PERF, RECORD, Spread, command, is_chosen, seconds, turns, verdict};
use support::invented::Invented;
use support::{Bench, LOCKPROF, Truth, run};

const MB: f64 = 1e6;

fn output(bench: &Bench, prefix: &[&str], line: &str) -> Truth {
    Truth(run(&mut command(bench, prefix, line)).ok())
}

fn size(bench: &Bench, name: &str) -> f64 {
    bench.path(name).metadata().unwrap().len() as f64
}

fn distortion(bench: &Bench) {
    bench.build("contend.c", "contend", &[]);
    for case in ["mutex 2 15 burn", "mutex 8 15 burn", "mutex 4 500 sleep", "spin 2 15 burn"] {
        let wait = |prefix| {
            let truth = output(bench, prefix, &format!("./contend {case} 1000"));
            truth.total("wait") as f64 / truth.total("holds") as f64
        };
        let turn = |_| {
            let (before, recorded, after) = (wait(&[]), wait(&RECORD), wait(&[]));
            recorded / before.midpoint(after)
        };
        let moved = Spread::of((0..turns(7)).map(turn));
        let verdict = verdict((moved.median - 1.0).abs() < 0.1);
        println!("contend {case:<18} waits {} as long; within 10%: {verdict}", moved.ratio());
    }
}

fn start(bench: &Bench) {
    // After a second with no perf event, the kernel takes a while to open the first.
    let [warm, cold] = [(101, 0), (11, 1200)].map(|(runs, pause)| {
        let time = |_| {
            std::thread::sleep(Duration::from_millis(pause));
            1e3 * seconds(&mut command(bench, &RECORD, "true"))
        };
        Spread::of((0..runs).map(time)).median
    });
    println!(
        "record -- true: {warm:.1} ms, or {cold:.1} after a pause; under 30: {}",
        verdict(cold < 30.0)
    );

    bench.build("bench/threads.c", "threads", &[]);
    let each = |prefix| output(bench, prefix, "./threads brief 5000").total("start") as f64 / 1e3;
    let pairs: Vec<_> = (0..turns(9)).map(|_| (each(&[]), each(&RECORD))).collect();
    let plain = Spread::of(pairs.iter().map(|pair| pair.0)).median;
    let more = Spread::of(pairs.iter().map(|pair| pair.1 - pair.0)).median;
    println!(
        "starting and joining a thread: {more:.0} µs more than {plain:.0}; under 100: {}",
        verdict(more < 100.0)
    );
}

fn memory(bench: &Bench) {
    for name in ["threads", "many_locks", "loop"] {
        bench.build(&format!("bench/{name}.c"), name, &[]);
    }
    let added = |line: &str| {
        let [plain, recorded] = [&[][..], &RECORD].map(|prefix| output(bench, prefix, line));
        recorded.total("resident") as f64 - plain.total("resident") as f64
    };
    let [one, many] = [1, 201].map(|threads| added(&format!("./threads live {threads}")));
    let each = (many - one) / 200.0;
    let is_met = verdict(one < 16.0 * MB && each < 256e3);
    println!(
        "resident: {:.1} MB more, and {:.0} KB a thread; under 16 and 256: {is_met}",
        one / MB,
        each / 1e3
    );

    for line in ["./many_locks 6500000# 340000 30", "./loop mutex 4 1000000# 60 30 60"] {
        let [short, long] =
            ["", "0"].map(|tens| (added(&line.replace('#', tens)), size(bench, "lockprof.data")));
        let is_met = verdict(long.0 < short.0 + MB && long.0 < 16.0 * MB && long.1 < 2.0 * short.1);
        println!(
            "{}, and ten times as long: {:.1} and {:.1} MB more, files of {:.1} and {:.1} KB; flat: {is_met}",
            line.replace('#', ""),
            short.0 / MB,
            long.0 / MB,
            short.1 / 1e3,
            long.1 / 1e3
        );
    }
}

/// The recorder's observer thread, as a share of one core, and the recorder's memory.
fn observer(bench: &Bench) {
    bench.build("bench/sleepers.c", "sleepers", &[]);
    for (threads, limit) in [(16, 1.0), (10_000, 3.0)] {
        let runs =
            (0..turns(3)).map(|_| output(bench, &RECORD, &format!("./sleepers {threads} 5")));
        let share =
            |truth: Truth| 100.0 * truth.total("observer") as f64 / truth.total("elapsed") as f64;
        let share = Spread::of(runs.map(share)).median;
        println!(
            "observing {threads} threads: {share:.2}% of a core; under {limit}%: {}",
            verdict(share < limit)
        );
    }
    let [short, long] = [3, 30].map(|seconds| {
        output(bench, &RECORD, &format!("./sleepers 16 {seconds}")).total("recorder") as f64 / MB
    });
    let is_met = verdict(long < short + 0.5);
    println!("the recorder after 3 s and 30 s: {short:.1} and {long:.1} MB; flat: {is_met}");
}

/// lockprof's time from the program's end, which `date` marks, to that of its report. perf is spared
/// its own finish, and is also timed without the inlined frames that take most of its time.
fn finish(bench: &Bench) {
    let program =
        "db_bench --db=db --benchmarks=fillrandom,readrandom --threads=4 --seed=1 --num=100000";
    let script = format!("{program} > /dev/null && exec date +%s%N");
    let after_end = |prefix: &[&str]| {
        let ended: u128 =
            run(command(bench, prefix, "sh -c").arg(&script)).ok().trim().parse().unwrap();
        (std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() - ended) as f64 / 1e9
    };
    let turn = |_| {
        let ours =
            after_end(&RECORD) + seconds(&mut command(bench, &[LOCKPROF], "report --top-down"));
        after_end(&PERF);
        let [theirs, bare] = ["", "--no-inline"].map(|option| {
            seconds(&mut command(bench, &[], &format!("perf report --stdio {option}")))
        });
        [ours, theirs, bare, size(bench, "lockprof.data"), size(bench, "perf.data")]
    };
    let all: Vec<_> = (0..turns(3)).map(turn).collect();
    let [ours, theirs, bare, small, large] =
        std::array::from_fn(|index| Spread::of(all.iter().map(|one| one[index])).median);
    println!(
        "finishing and reporting db_bench: {ours:.3} s, and perf report {theirs:.3} s ({bare:.3} s with --no-inline): {:.1}x; 5x: {}",
        theirs / ours,
        verdict(theirs >= 5.0 * ours)
    );
    println!(
        "its file: {:.0} KB, and perf's {:.0} KB: {:.0}x; 50x: {}",
        small / 1e3,
        large / 1e3,
        large / small,
        verdict(large >= 50.0 * small)
    );
}

/// Its wall time, and its peak resident size as GNU time has it.
fn cost(bench: &Bench, arguments: &str) -> (f64, f64) {
    let mut timed: Command = command(bench, &["/usr/bin/time", "--format=%M", LOCKPROF], arguments);
    let start = Instant::now();
    let ran = run(timed.stdout(Stdio::null()));
    assert_eq!(ran.status, Some(0), "{ran:?}");
    (
        start.elapsed().as_secs_f64(),
        1024.0 * ran.stderr.lines().last().unwrap().parse::<f64>().unwrap(),
    )
}

fn large(bench: &Bench) {
    let views = ["", "--top-down", "--bottom-up", "--flat", "--locks", "--threads", "--candidates"];
    let [tenth, whole] = [100_000, 1_000_000].map(|contexts| {
        Invented::large(contexts).write(&bench.path("lockprof.data"));
        views.map(|view| {
            let costs: Vec<_> =
                (0..turns(3)).map(|_| cost(bench, &format!("report {view}"))).collect();
            (Spread::of(costs.iter().map(|cost| cost.0)).median, costs[0].1 / MB)
        })
    });
    println!("{:<20}{:>20}{:>22}  2 s and 500 MB", "", "100,000 contexts", "1 million contexts");
    for ((view, tenth), whole) in views.into_iter().zip(tenth).zip(whole) {
        let is_met = verdict(whole.0 <= 2.0 && whole.1 <= 500.0);
        println!(
            "report {view:<13}{:>10.2} s{:>5.0} MB{:>12.2} s{:>5.0} MB  {is_met}",
            tenth.0, tenth.1, whole.0, whole.1
        );
    }
}

/// Each host has the same 5,000 contexts, spread over 16 threads.
fn fleet(bench: &Bench) {
    let mut invented = Invented::large(5000);
    let profile = &mut invented.profile;
    profile.threads = (0..16).map(|tid| Thread { tid, ..profile.threads[0].clone() }).collect();
    profile
        .samples
        .iter_mut()
        .for_each(|one| *one = Sample { thread: Some(one.context % 16), ..*one });
    for host in 0..1000 {
        invented.profile.runs[0].host = format!("node{host}");
        invented.write(&bench.path(&format!("fleet/{}/{host}.data", host / 100)));
    }
    for view in ["--top-down", "--processes"] {
        let [tenth, all] =
            ["fleet/0", "fleet"].map(|input| cost(bench, &format!("report {view} -i {input}")));
        println!(
            "report {view}: 100 profiles in {:.2} s and {:.0} MB, 1,000 in {:.2} s and {:.0} MB; 10 s: {}",
            tenth.0,
            tenth.1 / MB,
            all.0,
            all.1 / MB,
            verdict(all.0 <= 10.0)
        );
    }
}

fn page(bench: &Bench) {
    Invented::large(100_000).write(&bench.path("lockprof.data"));
    let (time, _) = cost(bench, "export html -o large.html");
    println!(
        "export html of 100,000 contexts: {time:.2} s, {:.1} MB",
        size(bench, "large.html") / MB
    );
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/viewer/test/speed.js");
    print!("{}", bench.run("node", &[script, "large.html"]).ok());
}

fn main() {
    for (name, part) in [
        ("distortion", distortion as fn(&Bench)),
        ("start", start),
        ("memory", memory),
        ("observer", observer),
        ("finish", finish),
        ("large", large),
        ("fleet", fleet),
        ("page", page),
    ] {
        if is_chosen(&format!("footprint {name}")) {
            println!();
            part(&Bench::new());
        }
    }
}
