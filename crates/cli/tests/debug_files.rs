//! Names come from the files that ran, wherever those and their debug files are by the end.

mod support;

use std::fs;
use std::net::TcpListener;

use support::{Bench, LOCKPROF, Ran, run};

const NO_BUILD_ID: &str = "-Wl,--build-id=none";

fn holder(bench: &Bench) -> String {
    bench.blame().heaviest().last().unwrap().clone()
}

/// A library without a build id, whose holder is called `name`.
fn plugin(bench: &Bench, file: &str, name: &str) {
    let flags = ["-shared", "-fPIC", NO_BUILD_ID, &format!("-DHOLDER={name}")];
    bench.build("replaced_plugin.c", file, &flags);
}

/// A shell command that waits until the recorder has `file` open.
fn once_held(file: &str) -> String {
    format!("until ls -l /proc/$RECORDER/fd | grep -q '/{file}'; do sleep 0.01; done")
}

/// Records a script, to which `RECORDER` is lockprof's process.
fn record_script(bench: &Bench, script: &str) -> support::Truth {
    bench.record(&[
        "timeout",
        "60",
        "sh",
        "-c",
        &format!("export RECORDER=$(cut -d' ' -f4 /proc/$PPID/stat); {script}"),
    ])
}

#[test]
fn a_program_that_is_replaced_or_deleted_while_it_runs_keeps_its_names() {
    for (flags, change) in
        [(&[NO_BUILD_ID][..], "mv other app"), (&[], "mv other app"), (&[], "rm app")]
    {
        let bench = Bench::new();
        bench.build("five_waiters.c", "app", flags);
        bench.build("contend.c", "other", flags);
        let truth = record_script(&bench, &format!("./app & {}; {change}; wait", once_held("app")));
        bench.blame().assert_blames(&truth, &["long_hold"]);
        assert!(!bench.report(&[]).contains("warning"));
    }
}

#[test]
fn a_program_that_is_overwritten_in_place_lends_no_names() {
    for flags in [&[NO_BUILD_ID][..], &[]] {
        let bench = Bench::new();
        bench.build("five_waiters.c", "app", flags);
        bench.build("contend.c", "other", flags);
        bench.record(&["sh", "-c", "./app && cat other > app"]);
        assert!(holder(&bench).starts_with("app+0x"));
        assert!(bench.report(&[]).contains("app was changed"));
    }
}

#[test]
fn a_plugin_that_is_rebuilt_and_reloaded_at_the_same_address_has_its_own_names() {
    let bench = Bench::with("replaced_plugin.c");
    plugin(&bench, "plugin.so", "first");
    plugin(&bench, "next.so", "later");
    let truth = bench.record(&["./app", "mv next.so plugin.so"]);
    let blame = bench.blame();
    blame.assert_blames(&truth, &["later"]);
    // The first is named only if the recorder has looked while it was loaded.
    if blame.under("first") == 0 {
        assert!(bench.report(&[]).contains("plugin.so was changed"));
    } else {
        blame.assert_blames(&truth, &["first"]);
    }
}

#[test]
fn function_names_are_read_from_gnu_debugdata() {
    let bench = Bench::with("five_waiters.c");
    let script = "objcopy --only-keep-debug app names && strip --strip-debug names && xz names && \
        strip app && objcopy --add-section .gnu_debugdata=names.xz app";
    bench.run("sh", &["-c", script]).ok();
    bench.record(&["./app"]);
    assert_eq!(holder(&bench), "long_hold");
}

#[test]
fn split_debug_information_is_read_and_missing_files_are_named() {
    for (kind, missing) in [("packed", "app.dwp"), ("unpacked", ".dwo")] {
        let bench = Bench::new();
        bench.build("symbols.rs", "app", &[&format!("-Csplit-debuginfo={kind}")]);
        bench.record(&["./app"]);
        assert!(holder(&bench).starts_with("symbols::section"));
        assert!(!bench.report(&[]).contains("warning"));

        bench.run("sh", &["-c", "mkdir store && mv *.dw? store"]).ok();
        let said = bench.lockprof(&["record", "./app"]).stderr;
        assert!(said.contains(missing) && said.contains("shown as their callers"), "{said}");
        assert!(
            !bench
                .lockprof(&["record", "--debug-dir", "store", "./app"])
                .stderr
                .contains("warning")
        );
    }
}

/// A stripped `./app`, whose original is in `store`.
fn stripped() -> Bench {
    let bench = Bench::new();
    fs::create_dir(bench.path("store")).unwrap();
    bench.build("five_waiters.c", "store/app", &["-Wl,--build-id=0x0123456789abcdef"]);
    bench.run("strip", &["-o", "app", "store/app"]).ok();
    bench
}

fn record_with(bench: &Bench, urls: &str, options: &[&str]) -> Ran {
    let mut command = bench.command(LOCKPROF, &[&["record"], options, &["./app"]].concat());
    command.env("DEBUGINFOD_URLS", urls).env("DEBUGINFOD_CACHE_PATH", bench.path("cache"));
    run(command.env("DEBUGINFOD_TIMEOUT", "2").env("NO_PROXY", "127.0.0.1"))
}

#[test]
fn debuginfod_is_asked_only_on_request_and_its_cache_is_always_read() {
    let bench = stripped();
    let served = bench.path("server/buildid/0123456789abcdef");
    fs::create_dir_all(&served).unwrap();
    fs::rename(bench.path("store/app"), served.join("debuginfo")).unwrap();
    let url = format!("file://{}", bench.path("server").display());

    record_with(&bench, &url, &[]).ok();
    assert!(holder(&bench).starts_with("app+0x"));
    for view in [&[][..], &["--top-down"], &["--flat"]] {
        assert!(bench.report(view).contains("--debuginfod"), "{view:?}");
    }
    record_with(&bench, &url, &["--debuginfod"]).ok();
    assert_eq!(holder(&bench), "long_hold");
    assert!(bench.path("cache/0123456789abcdef/debuginfo").is_file());
    record_with(&bench, "", &[]).ok();
    assert_eq!(holder(&bench), "long_hold");
    record_with(&bench, "", &["--debuginfod"]).fails(125, "DEBUGINFOD_URLS");
}

#[test]
fn a_server_that_never_answers_costs_one_time_out_and_a_warning() {
    let (bench, silent) = (stripped(), TcpListener::bind("127.0.0.1:0").unwrap());
    let ran = record_with(
        &bench,
        &format!("http://user:secret@{}", silent.local_addr().unwrap()),
        &["--debuginfod"],
    );
    assert_eq!(
        (ran.status, ran.stderr.matches("timed out after 2 s").count()),
        (Some(0), 1),
        "{ran:?}"
    );
    assert!(!ran.stderr.contains("secret") && holder(&bench).starts_with("app+0x"));
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);
}
