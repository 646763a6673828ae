//! Fair locks, adaptive locks and approximate structures, each beside what it would replace.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use measure::{RECORD, Spread, command, is_chosen, seconds, turns, verdict};
use support::approx::rust;
use support::{Bench, LOCKPROF, Truth, find, number, run};

const ORDERED: [&str; 4] = [LOCKPROF, "record", "--order", "--"];
const LOCKS: [&str; 9] = [
    "std",
    "parking_lot",
    "TestAndSet",
    "Bakery",
    "BlackWhite",
    "Clustered",
    "Bounded",
    "Aravind",
    "AravindRechecked",
];
/// The steps of work outside a section and inside.
const SCENARIOS: [&str; 3] = ["0 0", "100 1000", "1000 100"];
const MODES: [&str; 3] = ["mutex", "transactions", "adaptive"];
const VERSIONS: [&str; 6] =
    ["hyperaccurate", "update-locking", "tree-locking", "exact", "final-check", "racy"];
const BODIES: u64 = 256 << 10;

fn output(bench: &Bench, prefix: &[&str], program: &str, arguments: &str) -> Truth {
    Truth(
        run(command(bench, &[prefix, &[&rust(program)]].concat(), arguments)
            .stderr(std::process::Stdio::null()))
        .ok(),
    )
}

/// For each of `variants`, the median of its figures, which are measured in rotation.
fn interleaved<const N: usize>(
    variants: [&str; N],
    count: usize,
    figure: impl Fn(&str) -> f64,
) -> [f64; N] {
    let all = Vec::from_iter((0..turns(count)).map(|_| variants.map(&figure)));
    std::array::from_fn(|index| Spread::of(all.iter().map(|turn| turn[index])).median)
}

fn fair(bench: &Bench) {
    for threads in [2, 8] {
        let rates = SCENARIOS.map(|scenario| {
            interleaved(LOCKS, 5, |lock| {
                let truth = output(bench, &[], "fair", &format!("{lock} {threads} 200 {scenario}"));
                1e3 * truth.total("holds") as f64 / truth.total("time") as f64
            })
        });
        println!(
            "{threads} threads: millions a second in each scenario; then the second, under --order"
        );
        for (index, lock) in LOCKS.into_iter().enumerate() {
            print!("{lock:<18}{}", rates.map(|rates| format!("{:>8.2}", rates[index])).concat());
            output(bench, &ORDERED, "fair", &format!("{lock} {threads} 500 {}", SCENARIOS[1]));
            let json = bench.json(&["--fairness"]);
            if json["locks"][0].is_null() {
                println!();
                continue;
            }
            let row = find(&json["locks"], "name", "counter");
            let share =
                |field| 100.0 * number(&row[field]) as f64 / number(&row["acquisitions"]) as f64;
            println!(
                "   FCFS {:>7.3}%  LRU {:>7.3}%  contenders {:.1}  most passed by {}",
                share("fcfs_violations"),
                share("lru_violations"),
                row["mean_contenders"].as_f64().unwrap(),
                row["most_passed"]
            );
        }
    }
}

/// The time that `--order` adds to an acquisition, its analysis included.
fn order(bench: &Bench) {
    const ROUNDS: u64 = 2_000_000;
    bench.build("bench/loop.c", "loop", &[]);
    let line = format!("./loop mutex 1 {ROUNDS} 0 0 0");
    let [plain, ordered] = interleaved(["record", "order"], 5, |variant| {
        seconds(&mut command(bench, if variant == "order" { &ORDERED } else { &RECORD }, &line))
    });
    let logged = &bench.json(&["--fairness"])["locks"][0];
    println!(
        "--order: {:.0} ns an acquisition in the program, and {:.0} ns more in all",
        1e9 / logged["throughput"].as_f64().unwrap(),
        1e9 * (ordered - plain) / ROUNDS as f64
    );
}

fn adaptive(bench: &Bench) {
    println!(
        "{:<26}{:>8}{:>10}{:>14}  against the better, or the better for each phase",
        "", "threads", MODES[0], MODES[1]
    );
    for (phases, sections) in
        [("table", 600_000), ("stack", 600_000), ("table stack table stack", 200_000)]
    {
        for threads in [2, 8] {
            let times = |mode| {
                let truth = output(
                    bench,
                    &[],
                    "adaptive",
                    &format!("{mode} {threads} {} {phases}", sections / threads),
                );
                Vec::from_iter(truth.by_context("time").into_values().map(|ns| ns as f64 / 1e9))
            };
            let all = Vec::from_iter((0..turns(11)).map(|_| MODES.map(times)));
            let total = |times: &[f64]| times.iter().sum::<f64>();
            let [mutex, transactions] =
                [0, 1].map(|mode| Spread::of(all.iter().map(|turn| total(&turn[mode]))).median);
            // The better fixed mode is chosen over all rounds. Choosing the lesser of two noisy
            // times in each round would make it look faster than it is.
            let median = |mode: usize, phase: usize| {
                Spread::of(all.iter().map(|turn| turn[mode][phase])).median
            };
            let better = |phase| usize::from(median(1, phase) < median(0, phase));
            let best = |turn: &[Vec<f64>; 3]| {
                (0..turn[0].len()).map(|at| turn[better(at)][at]).sum::<f64>()
            };
            let ratio = Spread::of(all.iter().map(|turn| total(&turn[2]) / best(turn)));
            println!(
                "{phases:<26}{threads:>8}{mutex:>8.2} s{transactions:>12.2} s  {}; 1.15x: {}",
                ratio.ratio(),
                verdict(ratio.median <= 1.15)
            );
        }
    }
}

fn structures(bench: &Bench) {
    let steps = turns(100);
    let truth =
        output(bench, &[], "barnes_hut", &format!("2 {BODIES} {steps} {}", VERSIONS.join(" ")));
    let build = |threads, version: &str| {
        let times = output(bench, &[], "barnes_hut", &format!("{threads} {BODIES} 0 {version}"));
        Spread::of(
            times.by_context(&format!("time/{version}")).into_values().map(|ns| ns as f64 / 1e6),
        )
        .median
    };
    for version in &VERSIONS[4..] {
        let builds = |_| output(bench, &[], "barnes_hut", &format!("2 {BODIES} 0 {version}"));
        let all = Vec::from_iter((0..5).map(builds));
        let each =
            all.iter().flat_map(|one| one.by_context(&format!("dropped/{version}")).into_values());
        let Spread { median, middle: [low, high] } = Spread::of(each.map(|count| count as f64));
        println!("{version} drops {median} ({low}-{high}) in a build from random order");
    }
    let [alone, together] =
        [1, 2].map(|threads| interleaved(VERSIONS, 3, |version| build(threads, version)));
    let distance = |version| truth.of("distance", version) as f64 / 1e9;
    println!(
        "Barnes-Hut, {BODIES} bodies and {steps} steps. Update locking ends {:.2} from the hyperaccurate run.",
        distance(VERSIONS[1])
    );
    println!(
        "{:<16}{:>10}{:>11}{:>9}{:>22}",
        "a build", "1 thread", "2 threads", "dropped", "additional inaccuracy"
    );
    for (index, version) in VERSIONS.into_iter().enumerate().skip(1) {
        let dropped = truth.total(&format!("dropped/{version}"));
        println!(
            "{version:<16}{:>7.1} ms{:>8.1} ms{dropped:>9}{:>22.6}  under 0.01%: {}",
            alone[index],
            together[index],
            distance(version) - distance(VERSIONS[1]),
            verdict(dropped * 10_000 < BODIES * steps as u64)
        );
    }
}

fn main() {
    for (name, part) in [
        ("fair", fair as fn(&Bench)),
        ("order", order),
        ("adaptive", adaptive),
        ("structures", structures),
    ] {
        if is_chosen(&format!("remedies {name}")) {
            println!();
            part(&Bench::new());
        }
    }
}
