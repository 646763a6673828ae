//! Programs that bring a glibc and a loader of their own. `make test-glibc` provides the sysroot.

mod support;

use support::Bench;

/// Builds `source` against the old glibc, to run with its loader.
fn build_old(bench: &Bench, source: &str, name: &str) {
    let root = std::env::var("OLD_SYSROOT").expect("OLD_SYSROOT names a sysroot of glibc 2.28");
    let loader =
        format!("-Wl,-I,{root}/lib64/ld-linux-x86-64.so.2,--disable-new-dtags,-rpath,{root}/lib64");
    let (sysroot, libraries) = (format!("--sysroot={root}"), format!("{root}/usr/lib64"));
    bench.build(source, name, &[&sysroot, "-B", &libraries, "-L", &libraries, &loader, "-ldl"]);
}

#[test]
fn a_command_with_an_old_glibc_runs_and_is_warned_of() {
    for source in ["demo.c", "hazards/own_signals.c", "hazards/fork_amid_contention.c"] {
        let bench = Bench::new();
        build_old(&bench, source, "old");
        let plain = bench.run("./old", &[]).ok();
        for _ in 0..support::hazards::rounds() {
            assert_eq!(
                bench.record(&["-F", "5000", "./old"]).0.lines().count(),
                plain.lines().count()
            );
        }
        let report = bench.report(&[]);
        assert!(report.contains("old ran with a glibc older than 2.35"), "{report}");
        assert!(!report.contains("No contention"), "{report}");
    }
}

#[test]
fn a_child_with_an_old_glibc_runs_beside_one_that_is_recorded() {
    let bench = Bench::with("five_waiters.c");
    build_old(&bench, "demo.c", "old");
    let truth = bench.record(&["sh", "-c", "./old > /dev/null && ./app"]);
    bench.blame().assert_blames(&truth, &["long_hold"]);
    assert!(bench.report(&[]).contains("old ran with a glibc older than 2.35"));
}
