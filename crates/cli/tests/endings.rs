//! However a run ends, or whichever part of it is wanted, the profile holds what happened.

mod support;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use support::hazards::{assert_finds_planted, rounds};
use support::{Bench, LOCKPROF, MS, Truth, eventually};

/// A recording of `server.c`, in a process group of its own.
struct Server {
    recorder: Child,
    answers: BufReader<ChildStdout>,
}

impl Server {
    fn start(bench: &Bench, options: &[&str]) -> Self {
        Self::of(bench.command(LOCKPROF, &[&["record"], options, &["./app"]].concat()))
    }

    fn of(mut command: Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0);
        let mut recorder = command.spawn().unwrap();
        let mut server =
            Self { answers: BufReader::new(recorder.stdout.take().unwrap()), recorder };
        server.ask(' ');
        server
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.recorder.id() as i32)
    }

    fn ask(&mut self, order: char) -> Truth {
        write!(self.recorder.stdin.as_ref().unwrap(), "{order}").unwrap();
        let mut answer = String::new();
        while !answer.contains("done") {
            assert_ne!(self.answers.read_line(&mut answer).unwrap(), 0, "the program has gone");
        }
        Truth(answer)
    }

    fn signals(&mut self) -> u64 {
        self.ask(' ').of("done", "signals")
    }

    /// Waits for the count to reach `count`, and gives a repeat the time to come too.
    fn expect_signals(&mut self, count: u64) {
        eventually(|| self.signals() >= count);
        sleep(Duration::from_millis(300));
        assert_eq!(self.signals(), count);
    }

    fn stop(mut self) -> Option<i32> {
        self.recorder.wait().unwrap().code()
    }
}

#[test]
fn a_program_that_dies_keeps_its_profile_and_its_open_wait() {
    let bench = Bench::with("dies.c");
    let ways = [("_exit", 3), ("abort", 134), ("fault", 139), ("2", 130), ("9", 137), ("15", 143)];
    for (way, status) in ways.repeat(rounds()) {
        let ran =
            bench.run("env", &["--default-signal", LOCKPROF, "record", "-F", "5000", "./app", way]);
        assert_eq!(ran.status, Some(status));
        let blame = bench.blame();
        blame.assert_blames(&Truth(ran.stdout), &["planted"]);
        assert!(blame.under("[unattributed]") > 50 * MS, "{blame:?}");
        assert!(bench.report(&["--flat"]).contains("warning: waits that had not ended"));
    }
}

#[test]
fn a_signal_reaches_the_program_once_whoever_it_was_sent_to() {
    let bench = Bench::with("server.c");
    let mut server = Server::start(&bench, &[]);
    let mut count = 0;
    for order in [' ', 'g'] {
        server.ask(order);
        for (send, signal) in [
            (killpg as fn(Pid, Signal) -> _, Signal::SIGTERM),
            (kill, Signal::SIGTERM),
            (killpg, Signal::SIGINT),
            (kill, Signal::SIGINT),
        ] {
            send(server.pid(), signal).unwrap();
            count += 1;
            server.expect_signals(count);
        }
    }
    let truth = server.ask('1');
    assert_eq!(server.stop(), Some(0));
    assert_finds_planted(&bench, &truth);
}

#[test]
fn a_signal_while_the_recorder_starts_is_neither_doubled_nor_lost() {
    let bench = Bench::with("server.c");
    bench.build("slow_fork.c", "slow.so", &["-shared", "-fPIC"]);
    let slowly = |program: &[&str]| {
        let words = ["--default-signal", "LD_PRELOAD=./slow.so", LOCKPROF, "record"];
        bench.command("env", &[&words, program].concat())
    };
    let mut server = Server::of(slowly(&["./app"]));
    killpg(server.pid(), Signal::SIGTERM).unwrap();
    // Another kind, or the two could merge while the recorder is held up.
    kill(server.pid(), Signal::SIGINT).unwrap();
    server.expect_signals(2);
    assert_eq!(server.stop(), Some(0));

    let mut recorder = slowly(&["sleep", "60"]).process_group(0).spawn().unwrap();
    let parent = format!("\nPPid:\t{}\n", recorder.id());
    let is_child = |process: std::fs::DirEntry| {
        std::fs::read_to_string(process.path().join("status"))
            .is_ok_and(|all| all.contains(&parent))
    };
    // Its first child is not yet the program.
    eventually(|| std::fs::read_dir("/proc").unwrap().flatten().any(is_child));
    killpg(Pid::from_raw(recorder.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(recorder.wait().unwrap().code(), Some(143));
}

#[test]
fn ctrl_c_at_a_terminal_reaches_the_program_once() {
    let bench = Bench::with("server.c");
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = bench.command("setsid", &["--ctty", "--wait", LOCKPROF, "record", "./app"]);
    let mut recorder =
        command.stdin(terminal.slave).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut keyboard, mut screen) = (
        std::fs::File::from(terminal.master),
        BufReader::new(recorder.stdout.take().unwrap()).lines(),
    );
    for (keys, answer) in
        [("\n", "done signals 0"), ("\x03", ""), ("\n", "done signals 1"), ("\x04", "")]
    {
        keyboard.write_all(keys.as_bytes()).unwrap();
        match answer {
            "" => sleep(Duration::from_millis(500)),
            answer => assert_eq!(screen.next().unwrap().unwrap(), answer),
        }
    }
    assert!(recorder.wait().unwrap().success());
}

#[test]
fn a_program_outlives_its_recorder_and_is_recovered() {
    let bench = Bench::with("server.c");
    let mut server = Server::start(&bench, &[]);
    let before = server.ask('1');
    kill(server.pid(), Signal::SIGKILL).unwrap();
    let truth = Truth(before.0 + &server.ask('2').0);
    let is_running = |ran: &support::Ran| ran.stderr.contains("still running");
    let recovered = bench.lockprof(&["recover"]);
    assert!(
        is_running(&recovered) && recovered.stderr.contains("the run of ./app"),
        "{recovered:#?}"
    );
    assert_finds_planted(&bench, &truth);

    server.stop();
    eventually(|| !is_running(&bench.lockprof(&["recover"])));
    assert_finds_planted(&bench, &truth);
    assert!(bench.report(&[]).contains("warning: this was recovered"));
    bench.lockprof(&["recover", "lockprof.data"]).fails(1, "is not a recording in progress");
    bench.lockprof(&["recover", "nothing"]).fails(1, "cannot read nothing");
}

#[test]
fn a_window_is_written_while_the_program_runs_on() {
    let bench = Bench::with("server.c");
    let mut server = Server::start(&bench, &["--delay", "2", "--duration", "2500ms"]);
    server.ask('1');
    sleep(Duration::from_millis(2200));
    let truth = server.ask('2');
    eventually(|| bench.path("lockprof.data").exists());
    server.ask('1');
    assert_eq!(server.stop(), Some(0));
    assert_finds_planted(&bench, &truth);
    assert_eq!(bench.blame().under("planted"), 0);
    assert_eq!(bench.json(&["--locks"])["locks"].as_array().unwrap().len(), 1);
}

#[test]
fn a_wait_that_spans_the_start_of_a_window_counts_from_there() {
    let bench = Bench::with("three_answers.c");
    let truth = bench.record(&["--delay", "0.5", "./app"]);
    let window = support::number(&bench.json(&[])["runs"][0]["duration_ns"]);
    let blame = bench.blame();
    assert!(blame.total() <= window && blame.total() < truth.total("wait"), "{blame:?}");
    assert!(blame.under("perpetrator") > blame.total() * 9 / 10, "{blame:?}");
}

#[test]
fn a_window_that_never_opens_or_makes_no_sense_is_an_error() {
    let bench = Bench::new();
    bench.lockprof(&["record", "--delay", "1h", "true"]).fails(125, "ended before --delay");
    for time in ["--duration=0", "--delay=-1", "--delay=nan", "--delay=soon", "--linger=1e99"] {
        let ran = bench.lockprof(&["record", time, "true"]);
        assert!(ran.status == Some(2) && ran.stderr.contains("give "), "{ran:?}");
    }
    assert!(!bench.path("lockprof.data").exists());
}

#[test]
fn a_process_that_lingers_too_long_is_left_running_with_a_warning() {
    let bench = Bench::new();
    let ran =
        bench.lockprof(&["record", "--linger=200ms", "sh", "-c", "sleep 600 >&- 2>&- & echo $!"]);
    kill(Pid::from_raw(ran.stdout.trim().parse().unwrap()), Signal::SIGKILL).unwrap();
    assert!(ran.stderr.contains("processes that ran on"), "{ran:?}");
}

#[test]
fn full_tables_drop_into_a_bucket_that_every_report_mentions() {
    let bench = Bench::with("overflow.c");
    let truth = bench.record(&["--table-size", "1", "./app"]);
    assert_eq!(truth.of("result", "uses"), 4000);
    let blame = bench.blame();
    blame.assert_blames(&truth, &["planted"]);
    let late =
        blame.under("planted_when_full") + blame.under("[dropped]") + blame.under("[unattributed]");
    assert!(late >= truth.of("blame", "planted_when_full") * 9 / 10, "{blame:?}");
    assert!(bench.folded(&["--metric", "wait"]).under("[dropped]") > 0);
    for view in ["--json", "--top-down", "--bottom-up", "--flat", "--locks", "--threads", "--lines"]
    {
        assert!(bench.report(&[view]).contains("records dropped"), "{view}");
    }
    assert!(bench.lockprof(&["export", "flamegraph"]).stderr.contains("records dropped"));
}

#[test]
fn a_child_that_is_killed_keeps_its_open_wait() {
    let bench = Bench::with("dies.c");
    let truth = bench.record(&["sh", "-c", "./app hang; true"]);
    let open = bench.blame().under("[unattributed]");
    support::assert_near(open, truth.of("wait", "until_killed"), 20.0, &truth);
}

#[test]
fn a_daemon_gets_its_window_whatever_the_linger_and_an_ignored_hang_up() {
    let bench = Bench::new();
    let script = "(sleep 0.1; kill -HUP $PPID; sleep 2) >&- 2>&- &";
    for options in [["--linger=0", "--duration=0.5"], ["--linger=0.5", "--delay=0.6"]] {
        let command =
            [&["--ignore-signal=HUP", LOCKPROF, "record"], &options[..], &["sh", "-c", script]];
        bench.run("env", &command.concat()).ok();
        assert!(support::number(&bench.json(&[])["runs"][0]["duration_ns"]) >= 500 * MS);
    }
}
