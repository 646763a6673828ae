//! Recording from outside: `record -p`, static programs and `--no-agent`, against each fixture's own log.

mod support;

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use nix::unistd::geteuid;
use support::attach::{Recorder, Running, check_accuracy};
use support::{Bench, LOCKPROF, eventually, number, run};

fn built(flags: &[&str]) -> Bench {
    let bench = Bench::new();
    bench.build("attached.c", "app", flags);
    bench
}

#[test]
fn the_holders_of_a_running_program_are_found() {
    let bench = built(&["-fno-omit-frame-pointer"]);
    check_accuracy(&bench, "mutex", || {
        Running::start(&bench, &["./app", "mutex", "3", "2500"]).record(&bench)
    });
    let summary = bench.json(&[]);
    let lock = &summary["locks"][0];
    assert_eq!(
        (&lock["name"], &lock["kind"], &lock["wait_estimated"]),
        (&"guard".into(), &"mutex".into(), &true.into())
    );
    assert_eq!(summary["causes"][0]["function"], "long_holder", "{summary:#}");
    // The idle pool is waiting on a condition, and is not mistaken for contention.
    assert!(number(&summary["time"]["condition_ns"]) > 3 * 2_400_000_000, "{summary:#}");
    assert!(bench.folded(&["--metric", "work"]).under("innocent") > 0);
    assert!(bench.report(&[]).contains("sampled from outside"));
}

#[test]
fn a_mutex_that_is_never_released_is_blamed_on_where_its_owner_is() {
    let bench = built(&[]);
    let mut program = Running::start(&bench, &["./app", "mutex", "3", "600000", "hang"]);
    program.release();
    bench.lockprof(&["record", "-p", &program.pid().to_string(), "--duration=0.6"]).ok();
    let (blame, summary) = (bench.blame(), bench.json(&[]));
    assert!(blame.under("hangs") > blame.total() / 2, "{blame:?}");
    assert_eq!(
        (&summary["causes"][0]["function"], &summary["runs"][0]["agentless"]),
        (&"hangs".into(), &true.into())
    );
    // The work of a program that hangs is not done, so nothing can be said of how soon it would be.
    assert!(summary["speedup"].is_null(), "{summary:#}");
}

#[test]
fn a_static_program_is_recorded_with_one_line_to_say_how() {
    let bench = built(&["-static"]);
    let ran = bench.lockprof(&["record", "./app", "mutex", "3", "600"]);
    assert_eq!(
        ran.stderr.lines().filter(|line| line.contains("sampled from outside")).count(),
        1,
        "{ran:#?}"
    );
    assert!(ran.ok().contains("holds long_holder"));
    assert_eq!(bench.json(&[])["locks"][0]["name"], "guard");
    bench.record(&["./app", "mutex", "3", "600", "daemon"]);
    assert!(bench.blame().under("long_holder") > 0);
    bench.build("empty.c", "brief", &["-static"]);
    bench.record(&["./brief"]);
    let summary = bench.json(&[]);
    assert!(
        summary["runs"][0]["incomplete"] == true || summary["time"]["total_ns"].is_u64(),
        "{summary:#}"
    );
    bench.lockprof(&["record", "--order", "./app"]).fails(125, "which --order needs");
}

#[test]
fn without_the_agent_nothing_is_preloaded_and_descendants_are_followed() {
    let bench = built(&[]);
    let script = "env; sh -c 'sleep 0.1; exec ./app futex 3 800'; exit 7";
    let ran = bench.lockprof(&["record", "--no-agent", "sh", "-c", script]);
    assert!(
        ran.status == Some(7)
            && !ran.stdout.contains("LD_PRELOAD")
            && !ran.stdout.contains("LOCKPROF_LIVE"),
        "{ran:#?}"
    );
    assert!(bench.blame().under("long_holder") > 0);
    assert!(bench.report(&["--processes"]).contains("app"));
}

#[test]
fn samples_that_find_no_waiting_give_no_all_clear() {
    let bench = Bench::new();
    bench.lockprof(&["record", "--no-agent", "sleep", "0.2"]).ok();
    let report = bench.report(&[]);
    assert!(report.starts_with("No waiting was seen, but"), "{report}");
}

#[test]
fn an_interrupt_or_a_duration_ends_the_recording_and_not_the_program() {
    let bench = built(&[]);
    let mut program = Running::start(&bench, &["./app", "mutex", "3", "600000"]);
    program.release();
    let recorder = Recorder::attach(&bench, program.pid(), &[]);
    eventually(|| recorder.perf_events() > 0);
    recorder.interrupt();
    assert!(number(&bench.json(&[])["runs"][0]["duration_ns"]) > 0);
    bench
        .lockprof(&["record", "-p", &program.pid().to_string(), "--delay=0.1", "--duration=0.4"])
        .ok();
    assert!(bench.json(&[])["locks"][0]["name"] == "guard" && program.is_running());
}

#[test]
fn a_recorder_that_is_killed_leaves_the_program_as_it_was() {
    let bench = built(&[]);
    let mut program = Running::start(&bench, &["./app", "futex", "3", "600000"]);
    program.release();
    let process = procfs::process::Process::new(program.pid() as i32).unwrap();
    let state = || {
        let statuses = process.tasks().unwrap().map(|task| task.unwrap().status().unwrap());
        let signals = |one: procfs::process::Status| {
            (one.state.starts_with(['T', 't']), one.tracerpid, one.sigpnd | one.shdpnd, one.sigblk)
        };
        (Vec::from_iter(statuses.map(signals)), process.fd_count().unwrap())
    };
    // A new thread blocks every signal for a moment.
    eventually(|| state().0.windows(2).all(|pair| pair[0] == pair[1]));
    let before = state();
    for events in [0, 1, 4, 6] {
        let recorder = Recorder::attach(&bench, program.pid(), &["--tables-in=."]);
        eventually(|| recorder.perf_events() >= events);
        recorder.kill();
        assert_eq!((program.is_running(), &state()), (true, &before));
    }
    // There are four debug registers, so none can have been left in use.
    bench.lockprof(&["record", "-p", &program.pid().to_string(), "--duration=0.5"]).ok();
    assert!(bench.blame().under("long_holder") > 0);
}

#[test]
fn what_cannot_be_attached_to_is_named_with_a_next_step() {
    let bench = built(&[]);
    let attach = |pid: u32| bench.lockprof(&["record", "-p", &pid.to_string()]);
    let program = Running::start(&bench, &["./app", "mutex", "1", "1"]);
    let pid = program.pid();
    let tids =
        fs::read_dir(format!("/proc/{pid}/task")).unwrap().map(|entry| entry.unwrap().file_name());
    let tid =
        tids.map(|name| name.to_str().unwrap().parse().unwrap()).find(|&tid| tid != pid).unwrap();
    attach(tid).fails(125, &format!("is a thread of process {pid}; give -p {pid}"));

    // The first process is root's. Root itself tries as another user, with a copy that one may run.
    let mut command = bench.command(LOCKPROF, &["record", "-p", "1"]);
    if geteuid().is_root() {
        bench
            .run(
                "sh",
                &["-c", &format!("ln '{LOCKPROF}' copy || cp '{LOCKPROF}' copy; chmod 755 .")],
            )
            .ok();
        command = bench.command("./copy", &["record", "-p", &pid.to_string()]);
        command.uid(65534).gid(65534);
    }
    run(&mut command).fails(125, "belongs to the user root; run `sudo lockprof record -p");

    let mut ended = bench.command("true", &[]).stdout(Stdio::null()).spawn().unwrap();
    eventually(|| {
        fs::read_to_string(format!("/proc/{}/stat", ended.id())).unwrap().contains(") Z")
    });
    attach(ended.id()).fails(125, "has ended");
    ended.wait().unwrap();
    attach(i32::MAX as u32).fails(125, "there is no process 2147483647");
    let both = bench.lockprof(&["record", "-p", "1", "--", "true"]);
    assert!(both.status == Some(2) && both.stderr.contains("cannot be used with"), "{both:#?}");
    assert!(!bench.path("lockprof.data").exists());
}
