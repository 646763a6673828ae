//! Damaged profiles and live tables, from seeds. `make soak` tries many more.

mod support;

use lockprof_profile::file::{self, Profile};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use prost::Message;
use support::{Bench, Ran, fixture, hazards};

const VIEWS: [&[&str]; 16] = [
    &["report", "--pairs", "--loops"],
    &["report", "--metric", "cause"],
    &["report"],
    &["report", "--json", "--waits", "all"],
    &["report", "--top-down", "--metric", "suspect"],
    &["report", "--bottom-up", "--metric", "wait"],
    &["report", "--locks", "--waits", "all"],
    &["report", "--threads", "--metric", "held"],
    &["report", "--fairness"],
    &["annotate"],
    &["diff", "lockprof.data", "lockprof.data"],
    &["export", "html", "--no-source"],
    &["export", "pprof", "-o", "out"],
    &["export", "firefox"],
    &["export", "flamegraph"],
    &["export", "folded", "-i", "lockprof.data", "-i", "lockprof.data"],
];

/// These name functions that only the stored profile of causes has.
const OVERRIDES: [&[&str]; 2] =
    [&["report", "--as-idle", "victim"], &["report", "--locks", "--as-lock", "nap"]];

/// These need the stored profile that has a timeline.
const TIMES: [&[&str]; 7] = [
    &["report"],
    &["report", "--locks", "--as-idle", "look_up", "--waits", "all"],
    &["report", "--locks", "--from", "0.4", "--to", "0.6"],
    &["report", "--pairs", "--loops", "--from", "0"],
    &["report", "--locks", "--json", "lockprof.data", "lockprof.data"],
    &["export", "perfetto", "-o", "out"],
    &["export", "perfetto", "-o", "out", "--to", "0.6"],
];

/// It worked, or failed with `status` and said why.
#[track_caller]
fn assert_calm(ran: &Ran, status: i32) {
    let said_why = ran.status == Some(status) && !ran.stderr.is_empty();
    assert!(ran.status == Some(0) || said_why, "{ran:#?}");
    assert!(ran.stderr.lines().all(|line| line.starts_with("lockprof: ")), "{ran:#?}");
}

#[test]
fn a_profile_that_passes_its_checksum_may_still_hold_anything() {
    [
        "version-1-open.data",
        "version-1-order.data",
        "version-1-causes.data",
        "version-1-timeline.data",
    ]
    .into_iter()
    .for_each(damage);
}

fn damage(name: &str) {
    let stored = std::fs::File::open(fixture("../crates/cli/tests/profiles").join(name));
    let message = file::read(stored.unwrap()).unwrap().encode_to_vec();
    let (bench, opened) = (Bench::new(), std::cell::Cell::new(0));
    let cases = 300 * hazards::rounds() as u32;
    let config = ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let changes = prop::collection::vec((0..message.len(), any::<u8>()), 1..4);
    let views = match name {
        "version-1-causes.data" => [&VIEWS[..], &OVERRIDES].concat(),
        "version-1-timeline.data" => TIMES.to_vec(),
        _ => VIEWS.to_vec(),
    };
    let outcome = TestRunner::new(config).run(&(changes, 0..views.len()), |(changes, view)| {
        let mut message = message.clone();
        changes.into_iter().for_each(|(at, byte)| message[at] = byte);
        if let Ok(profile) = Profile::decode(&message[..]) {
            file::write(&profile, std::fs::File::create(bench.path("lockprof.data")).unwrap())
                .unwrap();
            let ran = bench.lockprof(views[view]);
            assert_calm(&ran, 1);
            opened.set(opened.get() + u32::from(ran.status == Some(0)));
        }
        Ok(())
    });
    outcome.unwrap();
    assert!(opened.get() > cases / 20, "only {} got past the reader", opened.get());
}

#[test]
fn a_program_that_scribbles_on_the_tables_is_unharmed_and_so_is_the_recorder() {
    let (bench, mut written) = (Bench::with("scribble.c"), 0);
    let seeds = 24 * hazards::rounds();
    for seed in 0..seeds {
        let view = VIEWS[seed % VIEWS.len()];
        let order = if seed % 3 == 0 || view.contains(&"--fairness") {
            "--order"
        } else if seed % 3 == 1 {
            "--timeline"
        } else {
            "--sampler=auto"
        };
        let ran = bench.lockprof(&[
            "record",
            "-F",
            "5000",
            "--linger=0",
            order,
            "./app",
            &seed.to_string(),
        ]);
        assert_calm(&ran, 125);
        assert_eq!(ran.stdout, "result uses 600\n", "seed {seed}");
        if ran.status == Some(0) {
            // It may have cleared the word that says that the order was logged.
            let shown = bench.lockprof(view);
            assert!(
                shown.status == Some(0) || shown.stderr.contains("record --order"),
                "{shown:#?}"
            );
            written += 1;
        }
    }
    assert!(written > seeds / 2);
}
