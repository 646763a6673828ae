//! `lockprof top` with no terminal. `top_screen.rs` has the tests that need one.

mod support;

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use support::{Bench, LOCKPROF};

struct Top {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Top {
    fn start(bench: &Bench, arguments: &[&str]) -> Self {
        let mut command = bench.command(LOCKPROF, &["top", "--interval=100ms", "--window=300ms"]);
        command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    /// Reads until one refresh has all of `parts`, in that order.
    #[track_caller]
    fn read_until(&mut self, parts: &[&str]) -> String {
        let mut text = String::new();
        for _ in 0..300 {
            let lines = self.lines.by_ref().map(Result::unwrap);
            text = lines.take_while(|line| !line.is_empty()).map(|line| line + "\n").collect();
            assert!(!text.contains('\x1b'), "{text:?}");
            if parts.iter().try_fold(&*text, |rest, part| Some(rest.split_once(part)?.1)).is_some()
            {
                return text;
            }
        }
        panic!("no refresh had {parts:?}; the last was:\n{text}");
    }
}

fn touch(bench: &Bench, name: &str) {
    std::fs::write(bench.path(name), "").unwrap();
}

#[test]
fn each_refresh_is_of_the_last_moments_and_the_profile_is_of_them_all() {
    let bench = Bench::with("steady.c");
    let mut top = Top::start(&bench, &["-o", "all.data", "--", "./app"]);
    let parts = [
        "last",
        "Time: ",
        "journal_lock",
        "holder",
        "flush_journal",
        "cause",
        "~",
        "asleep",
        "index_lock",
    ];
    let text = top.read_until(&parts);
    assert!(!text.contains("warning"), "{text}");
    touch(&bench, "swap");
    top.read_until(&["last", "index_lock", "rebuild_index", "journal_lock"]);
    touch(&bench, "stop");
    top.read_until(&["whole session", "flush_journal"]);
    assert_eq!(top.child.wait().unwrap().code(), Some(7));
    let blame = bench.folded(&["-i", "all.data"]);
    assert!(blame.under("flush_journal") > 0 && blame.under("rebuild_index") > 0, "{blame:?}");
}

#[test]
fn the_program_runs_on_after_the_duration_and_after_the_reader_has_gone() {
    let bench = Bench::with("steady.c");
    let mut timed = Top::start(&bench, &["--duration=300ms", "--", "./app"]);
    timed.read_until(&["whole session"]);

    let mut unread = Top::start(&bench, &["--", "sh", "-c", "exec ./app > log"]);
    unread.read_until(&["last"]);
    drop(unread.lines);
    let mut errors =
        BufReader::new(unread.child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(errors.any(|line| line.contains("runs on")));

    touch(&bench, "stop");
    assert_eq!(errors.next(), None);
    assert_eq!([timed.child, unread.child].map(|mut top| top.wait().unwrap().code()), [Some(7); 2]);
    assert!(std::fs::read_to_string(bench.path("log")).unwrap().ends_with("stopped\n"));
    assert!(!bench.path("lockprof.data").exists());
}

#[test]
fn a_static_program_is_sampled_and_its_figures_are_marked() {
    let bench = Bench::new();
    bench.build("steady.c", "app", &["-static"]);
    let mut top = Top::start(&bench, &["--", "./app"]);
    top.read_until(&["sampled", "~", "journal_lock", "holder", "~", "flush_journal"]);
    touch(&bench, "stop");
    top.read_until(&["whole session"]);
    assert_eq!(top.child.wait().unwrap().code(), Some(7));
}

#[test]
fn waits_that_may_be_for_a_lock_are_never_an_all_clear() {
    let bench = Bench::with("unknown_lock.c");
    let text = bench.lockprof(&["top", "--", "./app"]).ok();
    assert!(text.contains("(?)") && text.contains("--as-lock enter_room"), "{text}");
    assert!(!text.contains("No contention"), "{text}");

    let text = bench.lockprof(&["top", "--as-lock=enter_room", "--as-idle=absent", "./app"]).ok();
    assert!(text.contains("%  enter_room\n") && !text.contains("(?)"), "{text}");
    assert!(text.contains("warning: no function in the profile matches 'absent'"), "{text}");
}

#[test]
fn names_stay_text() {
    let bench = Bench::with("odd_names.c");
    let text = bench.lockprof(&["top", "--", "./app"]).ok();
    assert!(text.contains(r"</script>\x1b[2J") && !text.contains('\x1b'), "{text:?}");
}

#[test]
fn bad_options_are_refused_before_the_program_starts() {
    let bench = Bench::new();
    let top =
        |options: &[&str]| bench.lockprof(&[&["top"], options, &["--", "touch", "ran"]].concat());
    top(&["-o", "nowhere/x.data"]).fails(125, "cannot write nowhere/x.data");
    top(&["--debug-dir", "nowhere"]).fails(125, "nowhere is not a directory");
    top(&["--as-lock", "f", "--as-idle", "f"]).fails(125, "given to both");
    assert!(top(&["--interval", "0"]).stderr.contains("above zero"));
    assert!(top(&["-p", "1"]).stderr.contains("cannot be used with"));
    assert!(!bench.path("ran").exists());
    bench.lockprof(&["top", "--", "no-such-program"]).fails(127, "command not found");
    bench.lockprof(&["top", "-p", "2147483647"]).fails(125, "there is no process");
}
