//! Recording `own_lock.c`, and comparing the profile with its log.

use super::Bench;

/// In percent for the total, and in points for the long holder's share of the blame.
#[derive(Debug)]
pub struct Errors {
    pub total: f64,
    pub share: f64,
}

/// `kind` is one of the fixture's macros, with any further flags for the compiler.
pub fn record(bench: &Bench, kind: &str, arguments: &[&str]) -> Errors {
    bench.build("own_lock.c", "app", &Vec::from_iter(format!("-D{kind}").split(' ')));
    let truth = bench.record(&[&["./app"], arguments].concat());
    let blame = bench.blame();
    let [long, short] = ["long_holder", "short_holder"].map(|name| blame.under(name) as f64);
    let true_share = truth.of("blame", "long_holder") as f64 / truth.total("blame") as f64;
    Errors {
        total: 100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0),
        share: 100.0 * (long / (long + short) - true_share),
    }
}
