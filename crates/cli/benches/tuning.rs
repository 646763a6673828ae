//! How often `tune` finds a gain that is there, and claims one that is not, on a noisy machine; and the
//! ranking's predictions beside what `tune` measures.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use measure::{Spread, is_chosen, turns, verdict};
use serde_json::Value;
use support::approx::{build, installed};
use support::{Bench, find};

const PREDICTION_ERROR: f64 = 0.25;
/// How often a recommended setting is run again, to check its accuracy.
const CHECKS: usize = 10;

struct Case {
    program: &'static str,
    what: &'static str,
    /// The least speed-up that counts as finding the gain. `None` if there is none to find.
    gain: Option<f64>,
}

const CASES: [Case; 4] = [
    Case { program: "tracker", what: "crashes now and then near 100%", gain: Some(1.5) },
    Case { program: "graph", what: "its fastest settings are unsound", gain: Some(1.25) },
    Case { program: "rays", what: "gains about 1.2x", gain: Some(1.02) },
    Case { program: "flat", what: "has no gain", gain: None },
];

fn tune(bench: &Bench, arguments: &[&str]) -> Value {
    let common = ["tune", "--json", "--fresh", "--ignore-lines=^elapsed"];
    serde_json::from_str(&bench.lockprof(&[&common[..], arguments].concat()).ok()).unwrap()
}

/// Runs `work` beside a thread that computes and sleeps in turn, for up to 150 ms at a time.
fn with_noise<T>(work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let spell = || Duration::from_millis(fastrand::u64(..150));
            while !is_done.load(Relaxed) {
                let end = Instant::now() + spell();
                while Instant::now() < end {}
                std::thread::sleep(spell());
            }
        });
        let _stop = Stop(&is_done);
        work()
    })
}

/// Whether the program succeeds under the recommended setting, and prints a first number within 20% of the exact one.
fn is_sound(bench: &Bench, program: &str, best: &Value) -> bool {
    let first_number = |assignment: &str| {
        let ran = bench.run("sh", &["-c", &format!("{assignment} {program}")]);
        ran.stdout.split_whitespace().nth(1)?.parse::<f64>().ok().filter(|_| ran.status == Some(0))
    };
    let exact = first_number("").unwrap();
    (0..CHECKS).all(|_| {
        first_number(best["assignment"].as_str().unwrap())
            .is_some_and(|found| (found / exact - 1.0).abs() <= 0.2)
    })
}

fn finding(bench: &Bench, Case { program, what, gain }: &Case) -> bool {
    let (count, path) = (turns(10) * if gain.is_some() { 1 } else { 2 }, format!("./{program}"));
    let all = with_noise(|| Vec::from_iter((0..count).map(|_| tune(bench, &[&path]))));
    let claims =
        Vec::from_iter(all.iter().map(|found| &found["best"]).filter(|best| !best.is_null()));
    let runs = Spread::of(all.iter().map(|found| found["runs"].as_f64().unwrap())).median;
    let (is_met, result) = match gain {
        None => (20 * claims.len() <= count, format!("claimed in {} of {count}", claims.len())),
        &Some(least) => {
            let speedup = |best: &Value| best["speedup"].as_f64().unwrap();
            let found = claims
                .iter()
                .filter(|best| speedup(best) >= least && is_sound(bench, &path, best))
                .count();
            let typical =
                (found > 0).then(|| Spread::of(claims.iter().map(|best| speedup(best))).ratio());
            (
                10 * found >= 9 * count,
                format!("found in {found} of {count}: {}", typical.unwrap_or_default()),
            )
        }
    };
    println!("{program:<9}{what:<35}{result:<42}{runs:>4} runs  {}", verdict(is_met));
    is_met
}

/// Compares the median of three recordings with the search's own runs, at each rate that it measured.
fn prediction(bench: &Bench, command: &[&str], section: &str) -> bool {
    let record = |_| {
        bench.record(command);
        bench.json(&["--candidates"])["candidates"][0]["speedups"].take()
    };
    let recorded = Vec::from_iter((0..3).map(record));
    let found = tune(bench, &[&["--confirm=3", "--section", section], command].concat());
    let (mut worst, mut cells) = (0f64, String::new());
    for (index, at) in recorded[0].as_array().unwrap().iter().enumerate() {
        let setting = format!("{section}=rate:{:.0}%", 100.0 * at["rate"].as_f64().unwrap());
        let is_tried =
            found["settings"].as_array().unwrap().iter().any(|one| one["setting"] == setting);
        let measured = is_tried
            .then(|| find(&found["settings"], "setting", &setting)["speedup"].as_f64())
            .flatten();
        let predicted =
            Spread::of(recorded.iter().map(|all| all[index]["speedup"].as_f64().unwrap())).median;
        worst = measured.map_or(worst, |measured| worst.max((predicted / measured - 1.0).abs()));
        cells += &format!(
            "{predicted:>8.2} {:<7}",
            measured.map_or("fails".into(), |measured| format!("{measured:.2}"))
        );
    }
    println!(
        "{:<11}{cells}{:>5.0}%  {}",
        command[0],
        100.0 * worst,
        verdict(worst <= PREDICTION_ERROR)
    );
    worst <= PREDICTION_ERROR
}

fn main() -> ExitCode {
    let bench = std::cell::LazyCell::new(|| {
        let bench = installed(&["tracker.c", "graph.c", "rays.c", "kmeans.c", "genome.c"]);
        build(&bench, "rays.c", "flat", &["-DNO_GAIN"]);
        bench
    });
    let mut is_met = true;
    for case in CASES.iter().filter(|case| is_chosen(&format!("tuning rates {}", case.program))) {
        is_met &= finding(&bench, case);
    }
    if is_chosen("tuning predictions") {
        println!(
            "\nPredicted and measured speed-ups at skip rates of 20%, 50%, 80% and 100%, and the worst error."
        );
        for (command, section) in [
            (&["./tracker", "5"][..], "weigh"),
            (&["./graph", "5"], "link"),
            (&["./rays", "8"], "ambient"),
            (&["./kmeans"], "update"),
            (&["./genome"], "insert"),
        ] {
            is_met &= prediction(&bench, command, section);
        }
    }
    if is_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
