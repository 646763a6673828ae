//! Programs that profilers are known to break. `make soak` runs each of these many times.

mod support;

use support::hazards::{SAMPLERS, built, check, check_order, check_under};
use support::{Bench, LOCKPROF};

macro_rules! hazards {
    ($($name:ident)*) => {
        $(#[test] fn $name() { check(&built(concat!(stringify!($name), ".c"), &[]), &["./app"]) })*
    };
}

hazards! {
    everyday_calls robust_owner_dies mutex_types process_shared out_of_order unmapped_at_unlock

    cancellation before_and_after_main main_ends_first minimal_stack small_stacks coroutines
    deep_recursion many_threads

    own_signals resets_handlers waits_for_signals no_interruptions signals_between_threads
    careless_signal_stacks masked_waits handler_stacks

    protected_memory shared_thread_variable kernel_locks watched_words

    fork_amid_contention spawners daemon busy_execs dropped_privileges spawns_from_small_stack

    closed_descriptors few_descriptors locking_malloc
}

#[test]
fn condition_versions() {
    let bench = built("condition_versions.c", &[]);
    check_under(&bench, &[], &SAMPLERS, &["./app"]);
    // The oldest version's release is out of sight, so its hold seems to overlap the signaller's.
    assert!(check_order(&bench, &[], &["./app"]) <= 1);
}

#[test]
fn short_threads() {
    let bench = built("short_threads.c", &[]);
    check_under(&bench, &[], &SAMPLERS, &["./app"]);
    // Memory stops growing only once the log is full.
    assert_eq!(check_order(&bench, &["--table-size", "6"], &["./app"]), 0);
}

#[test]
fn exceptions() {
    check(&built("exceptions.cpp", &[]), &["./app"]);
}

#[test]
fn own_clock() {
    check(&built("own_clock.c", &["-rdynamic"]), &["./app"]);
}

#[test]
fn unversioned_library() {
    let bench = built("unversioned_library.c", &[]);
    let flags = ["-shared", "-fPIC", "-nostdlib", "-DPLUGIN"];
    bench.build("hazards/unversioned_library.c", "library.so", &flags);
    check(&bench, &["./app"]);
}

#[test]
fn reloaded_plugins() {
    let bench = built("reloaded_plugins.c", &["-Wl,-rpath,$ORIGIN/plug-ins"]);
    std::fs::create_dir(bench.path("plug-ins")).unwrap();
    for name in ["first", "other"] {
        let flags = ["-shared", "-fPIC", &format!("-DPLUGIN={name}")];
        bench.build("hazards/reloaded_plugins.c", &format!("plug-ins/{name}.so"), &flags);
    }
    check(&bench, &["./app"]);
}

#[test]
fn address_sanitizer() {
    check(&built("sanitized.c", &["-fsanitize=address"]), &["./app"]);
}

#[test]
fn thread_sanitizer() {
    check(&built("sanitized.c", &["-fsanitize=thread"]), &["./app"]);
}

#[test]
fn shell_wrappers() {
    let script = "cd / && env -i \"$OLDPWD/app\" | cat";
    check(&built("allocations.c", &[]), &["sh", "-c", script]);
}

#[test]
fn perf_events_refused_by_seccomp() {
    let bench = built("allocations.c", &[]);
    bench.build("without_perf.c", "without_perf", &[]);
    check_under(&bench, &["./without_perf"], &["auto"], &["./app"]);
    // The program may also shut them out after the recorder has found that it can have them.
    check_under(&bench, &[], &["auto"], &["./without_perf", "./app"]);
}

#[test]
fn no_home_and_paths_with_spaces_and_colons() {
    let (bench, place) = (Bench::new(), "a b:c $d");
    std::fs::create_dir(bench.path(place)).unwrap();
    let (program, temporary) =
        (format!("./{place}/my app"), format!("TMPDIR={}", bench.path(place).display()));
    bench.build("hazards/allocations.c", &program, &[]);
    check_under(&bench, &["env", "-i", &temporary], &["auto"], &[&program]);
}

#[test]
fn other_users_can_neither_read_the_tables_nor_change_the_agent() {
    let script = r#"stat -c '%u %a' "$LOCKPROF_LIVE" "$LD_PRELOAD" "${LD_PRELOAD%/*}""#;
    let loose = format!(
        "umask 0; unset LD_PRELOAD; exec \"$0\" record sh -c '{}'",
        script.replace('\'', "\"")
    );
    let (bench, user) = (Bench::new(), nix::unistd::geteuid());
    let modes = |temporary: &str| {
        support::run(
            bench.command("sh", &["-c", &loose, LOCKPROF]).env("TMPDIR", bench.path(temporary)),
        )
        .ok()
    };
    let expected = format!("{user} 600\n{user} 555\n{user} 755\n");
    assert_eq!(modes(""), expected);

    // A directory that others could write is passed over, as is one inside such a directory.
    bench.run("mkdir", &["-m", "770", "for_group"]).ok();
    assert_eq!(modes("for_group"), expected);
    assert_eq!(bench.path("for_group").read_dir().unwrap().count(), 0);
    bench.run("mkdir", &["-p", "-m", "777", &format!("open/.lockprof-{user}")]).ok();
    assert_eq!(modes("open"), expected);
    assert_eq!(bench.path(&format!("open/.lockprof-{user}")).read_dir().unwrap().count(), 0);
}
