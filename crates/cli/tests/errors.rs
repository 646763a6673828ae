//! Bad input gets one clear line, and loses nothing.

mod support;

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use support::{Bench, fixture};

fn script(bench: &Bench, name: &str, text: &str) {
    // Through a child, so that no other test's `fork` can keep the file open for writing.
    bench.run("sh", &["-c", r#"printf '%s\n' "$1" >"$0" && chmod +x "$0""#, name, text]).ok();
}

#[test]
fn a_command_that_cannot_run_is_named_and_spares_the_earlier_profile() {
    let (bench, _) = Bench::recorded("empty.c");
    let earlier = fs::read(bench.path("lockprof.data")).unwrap();
    fs::write(bench.path("notes"), "").unwrap();
    script(&bench, "orphan", "#!/no/such/interpreter");
    for (command, status, words) in [
        ("no-such-command", 127, "no-such-command: command not found"),
        ("app", 127, "write ./app"),
        ("./absent", 127, "./absent: no such file"),
        ("./orphan", 127, "interpreter is missing"),
        ("./notes", 126, "permission denied"),
        ("/", 126, "it is a directory"),
    ] {
        bench.lockprof(&["record", "--", command]).fails(status, words);
    }
    assert_eq!(fs::read(bench.path("lockprof.data")).unwrap(), earlier);
}

#[test]
fn an_unwritable_output_is_found_before_the_program_runs() {
    let bench = Bench::with("empty.c");
    for (output, words) in [
        ("absent/profile", "no such file or directory"),
        ("absent/", "no such file or directory"),
        (".", "is a directory"),
        ("app/profile", "not a directory"),
        ("/proc/profile", "cannot write /proc/profile"),
        ("/dev/full", "no space left"),
        ("-", "standard output"),
    ] {
        bench.lockprof(&["record", "-o", output, "--", "echo", "it ran"]).fails(125, words);
    }
    let redirected = [r#""$0" record -o /dev/stdout true > out"#, support::LOCKPROF];
    bench.run("sh", &[&["-c"], &redirected[..]].concat()).fails(125, "standard output");
    bench.lockprof(&["record", "-o", "app", "--", "./app"]).fails(125, "the program itself");
}

#[test]
fn a_profile_whose_place_vanishes_is_saved_elsewhere() {
    let bench = Bench::new();
    fs::create_dir(bench.path("out")).unwrap();
    let ran = bench.lockprof(&["record", "-o", "out/profile", "--", "rmdir", "out"]);
    assert_eq!(ran.status, Some(125));
    let path = ran.stderr.rsplit_once(" is in ").unwrap().1.strip_suffix(" instead\n").unwrap();
    assert_eq!(bench.json(&["-i", path])["runs"][0]["command"][0], "rmdir");
    fs::remove_file(path).unwrap();
}

#[test]
fn no_number_of_failed_runs_destroys_an_earlier_profile() {
    let bench = Bench::new();
    symlink("target", bench.path("lockprof.data")).unwrap();
    for script in ["exit 0", "exit 1", "kill -9 $$", "exit 3"] {
        bench.lockprof(&["record", "--", "sh", "-c", script]);
    }
    let status = |name| bench.json(&["-i", name])["runs"][0]["exit_status"].clone();
    let names = ["target.old", "target.old.1", "target.old.2", "lockprof.data"];
    assert_eq!(names.map(status), [0, 1, 137, 3]);
    assert!(bench.path("lockprof.data").is_symlink());
}

#[test]
fn a_missing_cut_damaged_or_foreign_profile_gets_one_line() {
    let (bench, _) = Bench::recorded("empty.c");
    let whole = fs::read(bench.path("lockprof.data")).unwrap();
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 2], &whole[at + 1..]].concat();
    fs::write(bench.path("cut"), &whole[..whole.len() / 2]).unwrap();
    fs::write(bench.path("damaged"), changed(40)).unwrap();
    fs::write(bench.path("newer"), changed(8)).unwrap();
    fs::write(bench.path("empty"), "").unwrap();
    fs::write(bench.path("out.svg"), "earlier").unwrap();
    std::os::unix::fs::symlink("unreadable", bench.path("unreadable")).unwrap();
    for (input, words) in [
        ("absent", "absent does not exist"),
        ("cut", "cut is cut short"),
        ("damaged", "damaged is damaged"),
        ("newer", "upgrade lockprof"),
        ("empty", "empty is empty"),
        ("app", "app is not a lockprof profile"),
        ("/dev/zero", "is not a lockprof profile"),
        ("unreadable", "cannot be read"),
    ] {
        bench.lockprof(&["report", "-i", "lockprof.data", "-i", input]).fails(1, words);
        bench.lockprof(&["export", "flamegraph", "-i", input, "-o", "out.svg"]).fails(1, words);
    }
    assert_eq!(fs::read(bench.path("out.svg")).unwrap(), b"earlier");

    let onto_input =
        bench.lockprof(&["export", "folded", "--metric", "work", "-o", "./lockprof.data"]);
    assert!(onto_input.stderr.contains("the profile being read"));
    assert_eq!(fs::read(bench.path("lockprof.data")).unwrap(), whole);
}

/// Builds a program of each kind that the agent cannot enter, needing no other C library.
fn outsiders(bench: &Bench) -> [(&'static str, &'static str); 5] {
    bench.build("empty.c", "static", &["-static"]);
    bench.build("empty.c", "static-pie", &["-static-pie"]);
    bench.build("empty.c", "narrow", &["-m32", "-nostdlib", "-Wl,-e,main"]);
    bench.build("empty.c", "musl", &["-Wl,--dynamic-linker=/lib/ld-musl-x86_64.so.1"]);
    script(bench, "script", "#! ./static -x");
    [
        ("./static", "is statically linked"),
        ("./static-pie", "is statically linked"),
        ("./script", "is statically linked"),
        ("./narrow", "is a 32-bit program"),
        ("./musl", "is linked against musl"),
    ]
}

#[test]
fn a_program_that_the_agent_cannot_enter_is_refused_by_name_if_it_needs_the_agent() {
    let bench = Bench::new();
    for (program, why) in outsiders(&bench) {
        bench
            .lockprof(&["record", "--order", "--", program])
            .fails(125, &format!("{program} {why}"));
    }
    // Only root can give a file away. Anyone else finds `su` owned by another.
    let privileged = if nix::unistd::geteuid().is_root() {
        bench.build("empty.c", "setuid", &[]);
        std::os::unix::fs::chown(bench.path("setuid"), Some(65534), None).unwrap();
        fs::set_permissions(bench.path("setuid"), PermissionsExt::from_mode(0o4755)).unwrap();
        "./setuid"
    } else {
        "su"
    };
    bench.lockprof(&["record", "--", privileged, "--version"]).fails(125, "is setuid");
    assert!(!bench.path("lockprof.data").exists());
}

#[test]
fn one_that_a_wrapper_starts_is_named_and_not_called_free_of_contention() {
    let bench = Bench::new();
    for (program, why) in outsiders(&bench) {
        let ran = bench.lockprof(&["record", "--", "sh", "-c", &format!("{program}; true")]);
        assert!(ran.stderr.contains(why) && !ran.stderr.contains("preload"), "{ran:#?}");
        let report = bench.report(&[]);
        assert!(report.contains(why) && !report.contains("No contention"), "{report}");
    }
}

#[test]
fn one_that_cannot_reach_the_recording_is_named_too() {
    let bench = Bench::new();
    // Root has to become someone else, in a process that has lost its parent. Anyone else locks
    // themselves out.
    let script = r#"chmod 0 "$LOCKPROF_LIVE"; [ "$(id -u)" = 0 ] && as="setpriv --reuid=65534"
        mkfifo orphaned; { ({ cat orphaned; $as /bin/true; } &); : >orphaned; } | cat
        chmod 600 "$LOCKPROF_LIVE""#;
    bench.record(&["sh", "-c", script]);
    let report = bench.report(&[]);
    assert!(report.contains("/bin/true") && report.contains("as another user"), "{report}");
    assert!(!report.contains("No contention"), "{report}");
}

#[test]
fn profiles_from_every_release_still_open_whole() {
    let bench = Bench::new();
    let stored = fixture("../crates/cli/tests/profiles");
    for (name, metrics, open_waits) in [
        ("version-1", &["blame", "wait", "work"][..], 0),
        ("version-1-open", &["blame", "wait", "suspect", "held"], 4),
        ("version-1-order", &["blame", "wait"], 0),
        ("version-1-causes", &["blame", "cause"], 0),
        ("version-1-timeline", &["blame", "wait"], 0),
    ] {
        let path = stored.join(name).with_extension("data");
        let input = ["--waits", "all", "-i", path.to_str().unwrap()];
        for metric in metrics {
            let arguments =
                [&["export", "folded", "--lines", "--metric", metric], &input[..]].concat();
            let expected =
                fs::read_to_string(path.with_extension(format!("{metric}.folded"))).unwrap();
            assert_eq!(bench.lockprof(&arguments).ok(), expected);
        }
        assert_eq!(bench.json(&input)["open_waits"].as_array().unwrap().len(), open_waits);
    }
    let timeline = stored.join("version-1-timeline.data");
    let window =
        ["export", "folded", "--from", "0.5", "--to", "0.6", "-i", timeline.to_str().unwrap()];
    let expected = fs::read_to_string(timeline.with_extension("window.folded")).unwrap();
    assert_eq!(bench.lockprof(&window).ok(), expected);
    let ordered =
        bench.json(&["--fairness", "-i", stored.join("version-1-order.data").to_str().unwrap()]);
    assert_eq!([&ordered["locks"][0]["fcfs_violations"], &ordered["runs"][0]["rank"]], [3, 2]);
}
