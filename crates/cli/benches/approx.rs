//! What approximate locks cost and gain: the kernel that skips nothing, skip rates, and the ranking
//! beside what `tune` measures.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use measure::{Spread, is_chosen, verdict};
use serde_json::Value;
use support::approx::{installed, rust};
use support::{Bench, Truth, run};

/// In each round, every variant is run between two runs of the plain mutex.
const TURNS: usize = 31;
const TARGET: f64 = 1.02;
/// None of these skips: a factor so large is never reached.
const IDLE_POLICIES: [&str; 4] = ["exact", "rate:0%", "counting:1000000", "timed:1000000"];
/// Each section of the fixtures, by its function.
const SECTIONS: [(&str, &str); 7] = [
    ("update_model", "update"),
    ("survey_peers", "survey"),
    ("note_progress", "progress"),
    ("insert_read", "insert"),
    ("push_job", "push"),
    ("pop_job", "pop"),
    ("note_richest", "richest"),
];

/// Runs the kernel, and returns its time and the share of its tries that were skipped. With no
/// `policy`, it uses the plain mutex.
fn kernel(bench: &Bench, threads: u32, policy: Option<&str>) -> (f64, f64) {
    let mut command = bench
        .command("./kernel", &[policy.map_or("plain", |_| "approximate"), &threads.to_string()]);
    command.envs(policy.map(|policy| ("LOCKPROF_SKIP", format!("kernel={policy}"))));
    let truth = Truth(run(&mut command).ok());
    let of = |name| truth.of("kernel", name) as f64;
    (of("ns"), 1.0 - of("entered") / of("tries"))
}

fn idle(bench: &Bench) {
    println!("Time against the plain mutex: median (middle half) of {TURNS} interleaved turns.\n");
    println!("{:<18}{:>8}  {:<22}target", "policy", "threads", "ratio");
    for threads in [4, 8] {
        let variants: Vec<_> = [None].into_iter().chain(IDLE_POLICIES.map(Some)).collect();
        let mut ratios = vec![Vec::new(); variants.len()];
        let mut before = kernel(bench, threads, None).0;
        for index in (0..variants.len()).cycle().take(TURNS * variants.len()) {
            let (time, skipped) = kernel(bench, threads, variants[index]);
            assert_eq!(skipped, 0.0);
            let after = kernel(bench, threads, None).0;
            ratios[index].push(2.0 * time / (std::mem::replace(&mut before, after) + after));
        }
        for (variant, ratios) in variants.into_iter().zip(ratios) {
            let spread = Spread::of(ratios);
            let verdict =
                variant.map(|_| format!("{TARGET}x {}", verdict(spread.median <= TARGET)));
            let (ratio, verdict) = (spread.ratio(), verdict.unwrap_or_default());
            println!(
                "{:<18}{threads:>8}  {ratio:<22}{verdict}",
                variant.unwrap_or("plain (the noise)")
            );
        }
    }
}

fn rates(bench: &Bench) {
    println!("Skip rates, as the kernel counts them with 4 threads.\n\nasked  measured");
    for percent in [1, 20, 40, 60, 80, 100] {
        let (_, skipped) = kernel(bench, 4, Some(&format!("rate:{percent}%")));
        println!("{percent:>4}%{:>9.2}%", 100.0 * skipped);
    }
}

fn tuning(bench: &Bench) {
    println!("The ranking, and the best acceptable setting of each section by itself.");
    let names = ["kmeans", "genome", "queue"];
    for (name, program) in
        names.into_iter().flat_map(|name| [(name, format!("./{name}")), (name, rust(name))])
    {
        bench.record(&["-F", "1000", &program]);
        let ranking = bench.json(&["--candidates"]);
        let found: Value =
            serde_json::from_str(&bench.lockprof(&["tune", "--json", &program]).ok()).unwrap();
        let language = if program.starts_with("./") { "C" } else { "Rust" };
        println!("\n{name} in {language}: {}", found["answer"].as_str().unwrap());
        for candidate in ranking["candidates"].as_array().unwrap() {
            let function = candidate["function"].as_str().unwrap();
            let Some((_, name)) = SECTIONS.iter().find(|(known, _)| function.ends_with(known))
            else {
                continue;
            };
            let section = support::find(&found["sections"], "name", name);
            let best = section["best"]["speedup"]
                .as_f64()
                .map(|speedup| format!("{speedup:.2}x  {}", section["best"]["setting"]));
            println!(
                "  {name:<9} gain {:>5.1}%  {:<6} {:<9} {}",
                100.0 * candidate["gain"].as_f64().unwrap(),
                if candidate["risks"][0].is_null() { "" } else { "risky" },
                section["verdict"].as_str().unwrap(),
                best.unwrap_or_default()
            );
        }
    }
}

fn main() {
    let bench =
        std::cell::LazyCell::new(|| installed(&["kernel.c", "kmeans.c", "genome.c", "queue.c"]));
    for (name, part) in
        [("approx kernel", idle as fn(&Bench)), ("approx rates", rates), ("approx tuning", tuning)]
    {
        if is_chosen(name) {
            println!();
            part(&bench);
        }
    }
}
