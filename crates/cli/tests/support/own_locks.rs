//! Recording `own_lock.c`, and comparing the profile with its log.

use super::{Bench, alone, number};

/// In percent for the total, and in points for the long holder's share of the blame.
#[derive(Debug)]
struct Errors {
    total: f64,
    share: f64,
}

/// `kind` is one of the fixture's macros, with any further flags for the compiler.
fn record(bench: &Bench, kind: &str, arguments: &[&str]) -> Errors {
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

/// A sampled figure has a random error of 2 or 3 points, so the median of up to three runs decides.
pub fn check(kind: &str, threads: &str, milliseconds: &str, seen_by: &str) -> Bench {
    let _alone = alone();
    let (bench, mut runs) = (Bench::new(), Vec::new());
    let is_good = |errors: &&Errors| errors.total.abs() <= 10.0 && errors.share.abs() <= 5.0;
    while runs.len() < 3 {
        runs.push(record(&bench, kind, &[threads, "200", milliseconds]));
        println!("{kind}, {threads} threads: {:.1?}", runs.last().unwrap());
        if runs.iter().all(|errors| is_good(&errors)) {
            break;
        }
    }
    assert!(2 * runs.iter().filter(is_good).count() > runs.len(), "{kind}: {runs:.1?}");

    let blame = bench.blame();
    assert!(blame.under("[unattributed]") <= blame.total() / 20, "{kind}: {blame:?}");
    let bystanders = blame.under("innocent") + blame.under("idle_worker");
    assert!(bystanders <= blame.total() / 100, "{kind}: {blame:?}");
    let locks = bench.json(&["--locks"]);
    let lock = &locks["locks"][0];
    assert!(number(&lock["wait_ns"]) >= blame.total() / 10 * 9, "{kind}: {locks:#}");
    assert_eq!((&lock["class"], &lock["seen_by"]), (&"lock".into(), &seen_by.into()), "{kind}");
    bench
}
