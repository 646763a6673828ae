//! `lockprof top` on a terminal, driven through tmux.

mod support;

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use support::tmux::Tmux;
use support::{Bench, eventually, find, line_of};

const TOP: &str = "lockprof top --interval 200ms --window 1";
const JOURNAL_FIRST: [&str; 7] =
    ["journal_lock", "holder", "flush_journal", "cause", "flush_journal", "asleep", "index_lock"];

/// Runs `command` in a shell that leaves the terminal as it finds it, as an interactive bash does not.
fn start<'a>(bench: &'a Bench, command: &str) -> Tmux<'a> {
    let script = format!(
        "trap : INT QUIT; before=$(stty -g); sh -c 'echo $$ > pid; exec {command}'; status=$?
         test $before = $(stty -g) && echo \"restored, status $status.\""
    );
    std::fs::write(bench.path("script"), script).unwrap();
    let tmux = Tmux::start(bench);
    tmux.enter("sh script");
    tmux
}

#[track_caller]
fn assert_ends(tmux: &Tmux, status: i32) -> String {
    let screen = tmux.wait_for(&[&format!("restored, status {status}.")]);
    let flags = ["alternate_on", "cursor_flag", "wrap_flag"].map(|name| tmux.ask(name));
    assert_eq!(flags, ["0", "1", "1"]);
    screen
}

fn touch(bench: &Bench, name: &str) {
    std::fs::write(bench.path(name), "").unwrap();
}

fn pid_of_top(bench: &Bench) -> Pid {
    Pid::from_raw(std::fs::read_to_string(bench.path("pid")).unwrap().trim().parse().unwrap())
}

fn held_outputs(bench: &Bench) -> Vec<String> {
    let paths = bench.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.to_string_lossy().contains("lockprof-output-"));
    paths.map(|path| std::fs::read_to_string(path).unwrap()).collect()
}

fn selected(screen: &str) -> &str {
    screen.lines().find(|line| line.starts_with('>')).unwrap_or_default()
}

#[test]
fn a_user_finds_the_holder_opens_its_stacks_saves_and_quits() {
    let bench = Bench::with("steady.c");
    let tmux = start(&bench, &format!("{TOP} -- ./app"));
    let screen = tmux.wait_for(&[&["Time: ", "trend"], &JOURNAL_FIRST[..], &["o output"]].concat());
    assert!(!screen.contains("complaint") && !screen.contains("warning"), "{screen}");
    assert!(tmux.command(&["capture-pane", "-p", "-e"]).contains("\x1b["));

    tmux.press("Enter");
    let cause = format!("steady.c:{}  asleep", line_of("steady.c", "The journal's disk"));
    tmux.wait_for(&[
        "Holders",
        "flush_journal",
        "← housekeeper",
        "Causes",
        &cause,
        "Waiters",
        "look_up",
        "← client",
    ]);
    tmux.press("Escape");
    tmux.wait_for(&["Enter stacks"]);
    touch(&bench, "swap");
    let screen = tmux.wait_for(&["index_lock", "rebuild_index", "journal_lock", "q quit"]);
    assert!(selected(&screen).contains("journal_lock"), "{screen}");
    tmux.press("Up");
    tmux.wait_until(|screen| selected(screen).contains("index_lock"));

    tmux.press("o");
    tmux.wait_for(&["started as", r"\x1b[1ma complaint"]);
    tmux.press("s");
    tmux.wait_for(&["Saved", "to lockprof.data"]);
    find(&bench.json(&["--locks"])["locks"], "name", "journal_lock");
    assert!(bench.blame().under("flush_journal") > 0);

    tmux.press("q");
    tmux.wait_for(&["wrote lockprof.data", "started as", "\na complaint", "runs on"]);
    touch(&bench, "stop");
    assert!(assert_ends(&tmux, 7).contains("stopped"));
    assert_eq!(held_outputs(&bench), [""; 0]);
}

#[test]
fn the_screen_follows_the_terminal_and_needs_no_colour() {
    let bench = Bench::with("steady.c");
    let tmux = start(&bench, &format!("env NO_COLOR=1 {TOP} -- ./app"));
    tmux.wait_for(&JOURNAL_FIRST);
    assert!(!tmux.command(&["capture-pane", "-p", "-e"]).contains('\x1b'));
    for (columns, rows) in [(60, 6), (2, 2), (1, 1), (140, 50), (80, 24)] {
        tmux.resize(columns, rows);
        if columns >= 60 {
            tmux.wait_until(|screen| {
                let footer = screen.lines().nth(rows as usize - 1).unwrap_or_default();
                footer.starts_with("q quit") && selected(screen).contains("journal_lock")
            });
        }
    }
    touch(&bench, "stop");
    let screen = assert_ends(&tmux, 7);
    assert!(screen.contains("whole session") && screen.contains("flush_journal"), "{screen}");
    assert!(!bench.path("lockprof.data").exists());
}

#[test]
fn signals_restore_the_terminal_and_reach_the_program() {
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGINT] {
        let bench = Bench::with("steady.c");
        let tmux = start(&bench, &format!("prlimit --core=0 {TOP} -o kept.data -- ./app"));
        tmux.wait_for(&JOURNAL_FIRST);
        match signal {
            Signal::SIGINT => tmux.press("C-c"),
            _ => kill(pid_of_top(&bench), signal).unwrap(),
        }
        assert_ends(&tmux, 128 + signal as i32);
        assert!(bench.report(&["-i", "kept.data"]).contains("flush_journal"));
    }
}

#[test]
fn ctrl_z_gives_the_terminal_back_until_fg() {
    let bench = Bench::with("steady.c");
    let tmux = Tmux::start(&bench);
    tmux.enter(&format!("{TOP} -- ./app"));
    tmux.wait_for(&JOURNAL_FIRST);
    tmux.press("C-z");
    tmux.wait_for(&["Stopped", "ready$"]);
    tmux.enter("bg; sleep 1; jobs");
    tmux.wait_for(&["Running", "ready$"]);
    assert_eq!([tmux.ask("alternate_on"), tmux.ask("cursor_flag")], ["0", "1"]);
    tmux.enter("fg");
    tmux.wait_for(&JOURNAL_FIRST);
    tmux.press("Enter");
    tmux.wait_for(&["Waiters"]);
    touch(&bench, "stop");
    tmux.wait_for(&["stopped", "whole session"]);
}

#[test]
fn the_program_and_its_output_outlive_a_top_that_is_killed() {
    let bench = Bench::with("steady.c");
    let tmux = Tmux::start(&bench);
    tmux.enter(&format!("{TOP} -- ./app & echo $! > pid; fg"));
    tmux.wait_for(&JOURNAL_FIRST);
    let open = std::fs::read_dir(format!("/proc/{}/fd", pid_of_top(&bench))).unwrap();
    let mut open = open.filter_map(|entry| entry.ok()?.path().read_link().ok());
    let tables = open.find(|path| path.to_string_lossy().contains("lockprof-live-")).unwrap();
    kill(pid_of_top(&bench), Signal::SIGKILL).unwrap();
    tmux.wait_for(&["Killed"]);
    touch(&bench, "stop");
    eventually(|| held_outputs(&bench).concat().ends_with("complaint\x1b[0m\nstopped\n"));
    bench.lockprof(&["recover", tables.to_str().unwrap()]).ok();
    std::fs::remove_file(tables).unwrap();
    assert!(bench.blame().under("flush_journal") > 0);
}

#[test]
fn a_command_keeps_input_and_output_that_are_not_the_terminal() {
    let bench = Bench::new();
    std::fs::write(bench.path("job"), "cat; echo second > /dev/stdout; echo apart >&2; exit 3")
        .unwrap();
    std::fs::write(bench.path("input"), "first\n").unwrap();
    let tmux = start(&bench, &format!("{TOP} -- sh job < input 2> errors"));
    assert_ends(&tmux, 3);
    tmux.wait_for(&["first", "second", "whole session"]);
    assert_eq!(std::fs::read_to_string(bench.path("errors")).unwrap(), "apart\n");
}

#[test]
fn a_deadlock_is_shown_with_the_threads_that_hold_its_locks() {
    let bench = Bench::with("steady.c");
    let tmux = start(&bench, &format!("{TOP} -- ./app deadlock"));
    tmux.wait_for(&["Deadlock: 2 threads", "[still held]", "by thread"]);
    tmux.press("C-c");
    assert_ends(&tmux, 130);
}

#[test]
fn a_running_process_is_watched_and_left_running() {
    let bench = Bench::with("steady.c");
    let mut app =
        bench.command("./app", &[]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let tmux = start(&bench, &format!("{TOP} -p {}", app.id()));
    let screen = tmux.wait_for(&[&["./app", "sampled"], &JOURNAL_FIRST[..]].concat());
    assert!(selected(&screen).contains('~'), "{screen}");
    tmux.press("s");
    tmux.wait_for(&["Saved"]);
    tmux.press("C-c");
    assert_ends(&tmux, 0);
    assert!(bench.blame().under("flush_journal") > 0);

    tmux.enter("clear; sh script");
    tmux.wait_for(&["q quit"]);
    touch(&bench, "stop");
    assert_eq!(app.wait().unwrap().code(), Some(7));
    assert!(assert_ends(&tmux, 0).contains("has ended"));
}

#[test]
fn a_profile_that_cannot_be_saved_ends_nothing() {
    let bench = Bench::with("steady.c");
    std::fs::create_dir(bench.path("lockprof.data")).unwrap();
    let tmux = start(&bench, &format!("{TOP} -- ./app"));
    tmux.wait_for(&JOURNAL_FIRST);
    tmux.press("s");
    tmux.wait_for(&["Not saved: cannot write lockprof.data"]);
    std::fs::remove_dir(bench.path("lockprof.data")).unwrap();
    tmux.press("s");
    tmux.wait_for(&["Saved"]);
    touch(&bench, "stop");
    assert_ends(&tmux, 7);
}

#[test]
fn a_terminal_that_closes_ends_top_and_keeps_the_profile_and_the_output() {
    let bench = Bench::with("steady.c");
    let tmux = start(&bench, &format!("{TOP} -o kept.data -- ./app"));
    tmux.wait_for(&JOURNAL_FIRST);
    drop(tmux);
    let status = format!("/proc/{}/status", pid_of_top(&bench));
    eventually(|| std::fs::read_to_string(&status).map_or(true, |text| text.contains("zombie")));
    assert!(bench.report(&["-i", "kept.data"]).contains("flush_journal"));
    assert!(held_outputs(&bench).concat().contains("a complaint"));
}
