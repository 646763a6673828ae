//! What is expected of any command: help, completions, a manual, progress, and quiet on a closed pipe.

mod support;

use std::io::Read;
use std::process::Stdio;

use support::{Bench, LOCKPROF, run};

fn commands(bench: &Bench) -> Vec<String> {
    let help = bench.lockprof(&["--help"]).ok();
    let list = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let names = list.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = names.map(|line| line.split_whitespace().next().unwrap());
    names.filter(|&name| name != "help").map(String::from).collect()
}

#[test]
fn every_command_has_examples_and_a_manual_page() {
    let bench = Bench::new();
    bench.lockprof(&["man", "-o", "man1"]).ok();
    let commands = commands(&bench);
    assert!(commands.len() >= 10, "{commands:?}");
    for command in commands {
        let help = bench.lockprof(&[&command, "--help"]).ok();
        let (options, examples) = help.split_once("Example").unwrap_or_else(|| panic!("{help}"));
        assert!(examples.contains(&format!("lockprof {command}")), "{help}");
        let page =
            std::fs::read_to_string(bench.path(&format!("man1/lockprof-{command}.1"))).unwrap();
        let flags = options.split(|one: char| one != '-' && !one.is_ascii_lowercase());
        for flag in flags.filter(|word| word.starts_with("--") && word.len() > 2) {
            assert!(page.replace("\\-", "-").contains(flag), "{flag} in {page}");
        }
    }
    assert!(bench.lockprof(&["man"]).ok().contains(".TH lockprof 1"));
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let bench = Bench::new();
    std::fs::write(bench.path("script"), bench.lockprof(&["completions", "bash"]).ok()).unwrap();
    let complete = r#"source ./script; COMP_WORDS=(lockprof "$@"); COMP_CWORD=$#
        _lockprof lockprof "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[@]}""#;
    for (words, expected) in
        [("ann", "annotate"), ("report --top", "--top-down"), ("diff --metric h", "held")]
    {
        let arguments =
            Vec::from_iter(["-c", complete, "bash"].into_iter().chain(words.split(' ')));
        assert_eq!(bench.run("bash", &arguments).ok().trim(), expected);
    }
}

#[test]
fn slow_work_shows_progress_on_a_terminal_alone() {
    let (bench, _) = Bench::recorded("empty.c");
    bench.run("mkfifo", &["slow"]).ok();
    let arguments = ["report", "-i", "lockprof.data", "-i", "slow"];
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = bench.command(LOCKPROF, &arguments);
    command.env("TERM", "xterm").stdout(Stdio::null()).stderr(terminal.slave);
    let (mut report, mut screen) = (command.spawn().unwrap(), std::fs::File::from(terminal.master));
    drop(command);
    let mut shown = String::new();
    while !shown.contains("50%") {
        let mut bytes = [0; 256];
        let count = screen.read(&mut bytes).unwrap();
        shown += &String::from_utf8_lossy(&bytes[..count]);
    }
    assert!(shown.contains("adding up profiles"), "{shown}");
    bench.run("cp", &["lockprof.data", "slow"]).ok();
    assert!(report.wait().unwrap().success());

    let late = r#"(sleep 1; cp lockprof.data slow) & exec "$0" "$@""#;
    let ran = bench.run("sh", &[&["-c", late, LOCKPROF], &arguments[..]].concat());
    assert_eq!((ran.status, &*ran.stderr), (Some(0), ""));
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (bench, _) = Bench::recorded("five_waiters.c");
    for line in [
        "report",
        "report --json",
        "annotate",
        "diff lockprof.data lockprof.data",
        "export flamegraph",
        "export html --no-source",
        "export pprof",
        "export firefox",
        "completions zsh",
        "man",
        "--help",
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let ran = run(bench
            .command(LOCKPROF, &Vec::from_iter(line.split(' ')))
            .stdout(Stdio::from(closed)));
        assert_eq!((ran.status, &*ran.stderr), (Some(0), ""), "{line}");
    }
}
