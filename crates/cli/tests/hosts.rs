//! Hazards that need something of the machine: other allocators, and mounts of their own.

mod support;

use support::hazards::{assert_finds_planted, built, check, check_under};
use support::{Bench, LOCKPROF, Ran, Truth};

#[test]
fn jemalloc_and_tcmalloc_linked_or_preloaded() {
    for allocator in ["jemalloc", "tcmalloc"] {
        check(&built("allocations.c", &[&format!("-l{allocator}")]), &["./app"]);
        let preload = format!("LD_PRELOAD=lib{allocator}.so");
        check_under(
            &built("allocations.c", &[]),
            &["env", &preload],
            &["auto", "timer"],
            &["./app"],
        );
    }
}

/// Runs `script` in a mount namespace of its own, with lockprof as `$0`.
fn with_mounts(bench: &Bench, script: &str) -> Ran {
    let user = if nix::unistd::geteuid().is_root() { "--mount" } else { "--map-root-user" };
    bench.run("unshare", &["--mount", user, "sh", "-ec", script, LOCKPROF])
}

#[test]
fn a_temporary_directory_that_forbids_programs() {
    let bench = built("allocations.c", &[]);
    let script =
        r#"mkdir closed; mount -t tmpfs -o noexec none closed; TMPDIR=closed "$0" record ./app"#;
    assert_finds_planted(&bench, &Truth(with_mounts(&bench, script).ok()));
}

#[test]
fn a_disk_that_fills_under_the_tables_harms_nothing_and_is_reported() {
    let bench = Bench::with("overflow.c");
    let script = r#"
        mount -t tmpfs -o size=50m none /dev/shm
        "$0" record sh -c 'head -c 49M /dev/zero > /dev/shm/filler; exec ./app'"#;
    let ran = with_mounts(&bench, script);
    assert!(ran.stderr.contains("their disk were full"), "{ran:#?}");
    let truth = Truth(ran.ok());
    assert_eq!(truth.of("result", "uses"), 4000);
    bench.blame().assert_blames(&truth, &["planted"]);
}

#[test]
fn a_disk_that_fills_under_the_profile_sends_it_elsewhere() {
    let bench = built("allocations.c", &[]);
    let script = r#"
        mkdir small; mount -t tmpfs -o size=64k none small
        TMPDIR=$PWD "$0" record -o small/profile sh -c 'cat /dev/zero 2>&- > small/filler; ./app'"#;
    let ran = with_mounts(&bench, script);
    assert!(ran.status == Some(125) && ran.stderr.contains("No space left"), "{ran:#?}");
    let rescued = ran
        .stderr
        .split_once("the profile is in ")
        .unwrap()
        .1
        .trim_end()
        .trim_end_matches(" instead");
    std::fs::rename(rescued, bench.path("lockprof.data")).unwrap();
    assert_finds_planted(&bench, &Truth(ran.stdout));
}

#[test]
fn a_profile_with_nowhere_to_go_can_be_recovered() {
    let bench = built("allocations.c", &[]);
    let script = r#"
        mkdir small; mount -t tmpfs -o size=64k none small; mount --bind small /var/tmp
        mount -t tmpfs -o size=50m none /dev/shm
        fill='for place in small /dev/shm; do cat /dev/zero 2>&- > $place/filler; done; true'
        TMPDIR=$PWD/small "$0" record -o small/profile sh -c "./app; $fill" || "$0" recover"#;
    let ran = with_mounts(&bench, script);
    assert!(ran.stderr.contains("the recording is kept"), "{ran:#?}");
    assert_finds_planted(&bench, &Truth(ran.ok()));
}

#[test]
fn ids_from_another_namespace_are_not_taken_for_the_hosts() {
    let bench = Bench::with("dies.c");
    let ran = with_mounts(&bench, r#""$0" record unshare --pid --fork sh -c './app 9; true'"#);
    assert!(!ran.stderr.contains("ran on") && !ran.stderr.contains("left running"), "{ran:#?}");
    bench.blame().assert_blames(&Truth(ran.ok()), &["planted"]);
}
