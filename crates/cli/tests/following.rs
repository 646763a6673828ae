//! The agent goes wherever the program does, and leaves it as it was.

mod support;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use support::{Bench, LOCKPROF, Truth, assert_near, find, run};

#[test]
fn plug_ins_forks_and_new_programs_land_in_one_profile() {
    let bench = Bench::with("family.c");
    bench.build("plugin.c", "plugin.so", &["-shared", "-fPIC"]);
    let truth = bench.record(&["--", "sh", "-c", "./app ./plugin.so; true"]);
    let holders = ["in_parent", "in_plugin", "after_fork", "after_exec", "after_spawn"];
    bench.blame().assert_blames(&truth, &holders);
    assert!(bench.report(&["--locks"]).contains("plugin_lock"));
}

#[test]
fn small_and_coroutine_stacks_and_threads_that_block_everything_are_still_sampled() {
    for (source, functions) in [
        ("small_stacks.c", &["in_thread", "in_coroutine"][..]),
        ("resets_handlers.c", &["still_sampled"]),
    ] {
        let bench = support::hazards::built(source, &[]);
        for sampler in ["auto", "timer"] {
            let truth = bench.record(&["--sampler", sampler, "-F", "2000", "--", "./app"]);
            bench.blame().assert_blames(&truth, &["planted"]);
            let work = bench.folded(&["--metric", "work"]);
            assert!(functions.iter().all(|function| work.under(function) > 0), "{work:?}");
        }
    }
}

#[test]
fn a_lock_owes_nothing_to_dead_locks_dead_waiters_or_other_processes() {
    let bench = Bench::with("misleading.c");
    let library = ["-shared", "-fPIC"];
    bench.build("plugin.c", "first.so", &library);
    bench.build("plugin.c", "other.so", &[&library[..], &["-Dplugin_lock=other_lock"]].concat());
    let truth = bench.record(&["--", "./app"]);
    let blame = bench.blame();
    blame.assert_blames(&truth, &["in_plugin", "holds_reused"]);
    assert_eq!(blame.under("after_cancellation"), 0);
    assert_near(blame.under("[unattributed]"), truth.of("wait", "waits_for_child"), 5.0, &blame);

    let table = bench.json(&["--locks"]);
    for name in ["plugin_lock", "other_lock", "heap lock in holds_reused"] {
        assert_eq!(find(&table["locks"], "name", name)["contended"], 1);
    }
}

#[test]
fn a_free_lock_takes_no_system_call_and_no_clock_reading() {
    let bench = Bench::with("uncontended.c");
    // At this rate the program ends before its first sample, whose handler would make calls.
    bench.record(&["-F", "1", "--", "./app"]);
    let locks = bench.json(&["--locks"]);
    assert_eq!(locks["locks"].as_array().unwrap().len(), 2, "{locks:#}");
    assert!(bench.report(&[]).starts_with("No contention"));
}

#[test]
fn streams_arguments_and_status_are_the_programs_own() {
    let bench = Bench::new();
    let script = r#"cat; printf '[%s]' "$@"; echo problem >&2; exit 7"#;
    let mut command =
        bench.command(LOCKPROF, &["record", "sh", "-c", script, "sh", "-o", "", "a b"]);
    let streams = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = streams.spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"\xff in").unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(7), &b"\xff in[-o][][a b]"[..]));
    assert!(output.stderr.starts_with(b"problem\nlockprof: "));
}

#[test]
fn a_stream_that_the_program_closes_or_never_had_is_closed() {
    let bench = Bench::new();
    // The program ends only once its reader has seen the end of the stream.
    for (stream, redirection) in [(1, ""), (3, "3>&1 >/dev/null")] {
        let script = format!(
            r#"rm -f seen; mkfifo seen
            "$0" record sh -c 'exec {stream}>&-; timeout 60 cat seen >&2' {redirection} |
                {{ cat; timeout 5 tee seen </dev/null; }}"#
        );
        bench.run("sh", &["-c", &script, LOCKPROF]).ok();
        assert_eq!(bench.json(&[])["runs"][0]["exit_status"], 0);
    }
    bench.run("sh", &["-c", r#""$0" record test ! -e /dev/stdin <&-"#, LOCKPROF]).ok();
}

#[test]
fn ignored_and_blocked_signals_are_inherited_as_they_were() {
    let bench = Bench::new();
    for setting in ["--default-signal", "--ignore-signal=PIPE,CHLD,INT", "--block-signal=TERM"] {
        let show = ["grep", "^Sig[BI]", "/proc/self/status"];
        let plain = bench.run("env", &[&[setting], &show[..]].concat()).ok();
        let recorded = bench.run("env", &[&[setting, LOCKPROF, "record"], &show[..]].concat()).ok();
        assert_eq!(recorded, plain, "{setting}");
    }
}

#[test]
fn a_signal_to_the_recorder_reaches_the_program() {
    let bench = Bench::new();
    let mut command =
        bench.command(LOCKPROF, &["record", "sh", "-c", "echo ready; exec sleep 600"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(143));
    assert_eq!(bench.json(&[])["runs"][0]["exit_status"], 143);
}

#[test]
fn only_a_thread_that_switches_often_changes_to_the_timer() {
    let bench = Bench::with("switches.c");
    bench.record(&["true"]);
    let usual = bench.json(&["--threads"])["threads"][0]["sampler"].clone();
    for (options, restless) in [(&[][..], &"timer".into()), (&["-F", "1000"], &usual)] {
        let truth = bench.record(&[options, &["./app"]].concat());
        let threads = &bench.json(&["--threads"])["threads"];
        assert_eq!(&find(threads, "name", "restless")["sampler"], restless);
        assert_eq!(find(threads, "name", "app")["sampler"], usual);
        let work = bench.folded(&["--metric", "work"]);
        assert_near(work.under("afterwards"), truth.of("work", "afterwards"), 15.0, &work);
    }
}

#[test]
fn refused_perf_events_fall_back_to_the_timer_with_one_word_of_it() {
    let bench = Bench::with("five_waiters.c");
    bench.build("without_perf.c", "without_perf", &[]);
    let ran = bench.run("./without_perf", &[LOCKPROF, "record", "--", "./app"]);
    assert_eq!(ran.stderr.matches("refuses perf events").count(), 1, "{ran:#?}");
    bench.blame().assert_blames(&Truth(ran.ok()), &["long_hold"]);
    assert_eq!(bench.json(&["--threads"])["threads"][0]["sampler"], "timer");

    let insisting = [LOCKPROF, "record", "--sampler", "perf", "--", "./app"];
    bench.run("./without_perf", &insisting).fails(125, "--sampler timer");
}

#[test]
fn a_copy_of_the_command_works_without_root_or_a_home() {
    const NOBODY: u32 = 65534;
    let bench = Bench::with("five_waiters.c");
    bench.run("cp", &[LOCKPROF, "lockprof"]).ok();
    std::fs::set_permissions(bench.path(""), PermissionsExt::from_mode(0o777)).unwrap();
    let mut command = bench.command("./lockprof", &["record", "--", "./app"]);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let truth = Truth(run(command.env_clear()).ok());
    bench.blame().assert_blames(&truth, &["long_hold"]);
}
