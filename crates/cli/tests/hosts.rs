//! Hazards that need something of the machine: other allocators and tools, and namespaces.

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

#[test]
fn a_file_system_that_the_program_runs_from_can_be_unmounted() {
    let bench = built("allocations.c", &[]);
    let script = r#"mkdir new; "$0" record sh -ec 'mount -t tmpfs none new; cp app new; new/app; umount new'"#;
    with_mounts(&bench, script).ok();
}

/// The server listens on every address, so it gets a network that has only the loopback.
#[test]
fn names_and_lines_come_from_a_debuginfod_server() {
    let bench = Bench::with("five_waiters.c");
    let script = r#"
        ip link set lo up
        mkdir store; cp app store; strip app
        env -u DEBUGINFOD_URLS debuginfod -d :memory: -p 8002 -F store 2> log & trap "kill $!" EXIT
        export DEBUGINFOD_URLS=http://127.0.0.1:8002 NO_PROXY=127.0.0.1 no_proxy=127.0.0.1
        for try in $(seq 300); do
            DEBUGINFOD_CACHE_PATH=$PWD/probe$try debuginfod-find debuginfo ./app >&2 && break
            sleep 0.1
        done
        DEBUGINFOD_CACHE_PATH=$PWD/probe$try "$0" record -o cached.data ./app > /dev/null
        DEBUGINFOD_CACHE_PATH=$PWD/cache "$0" record --debuginfod ./app"#;
    let user = if nix::unistd::geteuid().is_root() { "--net" } else { "--map-root-user" };
    let truth = Truth(bench.run("unshare", &["--net", user, "sh", "-ec", script, LOCKPROF]).ok());
    bench.blame().assert_blames(&truth, &["long_hold"]);
    for profile in ["lockprof.data", "cached.data"] {
        assert!(bench.report(&["-i", profile]).contains("five_waiters.c:"), "{profile}");
    }
}

#[test]
fn a_go_program_that_moves_its_thread_pointer_runs_and_is_warned_of() {
    let (bench, source) = (Bench::new(), support::fixture("languages/bare/main.go"));
    let mut go = bench.command("go", &["build", "-buildmode=pie", "-o", "app"]);
    support::run(go.arg(source).env("CGO_ENABLED", "0").env("GOCACHE", bench.path("go"))).ok();
    for _ in 0..support::hazards::rounds().max(20) {
        assert_eq!(bench.record(&["-F", "5000", "./app"]).0, "done\n");
    }
    assert!(bench.report(&[]).contains("app does not use the C library"));
}

#[test]
fn a_supplement_is_read_and_a_missing_one_is_named() {
    let holders = |bench: &Bench| {
        let stacks = bench.blame().0.into_iter().filter(|&(_, ns)| ns > 50 * support::MS);
        std::collections::BTreeSet::from_iter(stacks.map(|(frames, _)| frames))
    };
    for format in [&[][..], &["--dwarf-5"]] {
        let bench = Bench::with("symbols.cpp");
        bench.record(&["./app"]);
        let whole = holders(&bench);
        std::fs::copy(bench.path("app"), bench.path("twin")).unwrap();
        bench.run("dwz", &[format, &["-m", "common.debug", "app", "twin"]].concat()).ok();
        bench.record(&["./app"]);
        assert_eq!(holders(&bench), whole);
        assert!(!bench.report(&[]).contains("warning"));

        std::fs::remove_file(bench.path("common.debug")).unwrap();
        bench.record(&["./app"]);
        assert!(bench.report(&[]).contains("common.debug is missing"));
    }
}
