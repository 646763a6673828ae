//! Checks that several test programs make.

use super::{Bench, Truth, assert_near, find};

/// For a recording of `runtimes.c` or of the Rust fixture, whose lock's name contains `name`.
#[track_caller]
pub fn assert_slow_holder_is_blamed(bench: &Bench, truth: &Truth, name: &str, kind: &str) {
    let blame = bench.blame();
    let held = blame.total() - blame.under("[hand-off]");
    let holder = blame.sum(|frames| frames.iter().any(|frame| frame.ends_with("slow_holder")));
    let share = 100.0 * holder as f64 / held as f64;
    let true_share = 100.0 * truth.of("blame", "slow_holder") as f64 / truth.total("blame") as f64;
    let error = 100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0);
    println!("{name}, {kind}: holder {share:.1}% (true {true_share:.1}%), total {error:+.2}%");
    assert!(share >= 95.0, "{blame:?}");
    assert_near(blame.total(), truth.total("wait"), 15.0, &blame);
    assert_near(holder, truth.of("blame", "slow_holder"), 15.0, &blame);
    assert!(blame.heaviest()[0] != "[truncated]", "{blame:?}");

    let locks = bench.json(&["--locks", "--min-percent", "1"]);
    let lock = find(&locks["locks"], "name", name);
    assert_eq!((&lock["kind"], &lock["class"]), (&kind.into(), &"lock".into()));
    let file = lock["holders"][0]["file"].as_str().unwrap_or_default();
    assert!(file.ends_with("/runtimes.c") || file.ends_with("src/main.rs"), "{lock:#}");
}
