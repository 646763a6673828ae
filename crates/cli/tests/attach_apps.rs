//! Recording from outside: more kinds of lock and of build, a container, and real servers.

mod support;

use serde_json::Value;
use support::attach::{Recorder, Running, check_accuracy};
use support::memcached::Memcached;
use support::postgres::Cluster;
use support::{Bench, LOCKPROF, alone, assert_near, fixture};

fn check(bench: &Bench, build: &str, kinds: &[&str]) {
    for &kind in kinds {
        // Spinners that outnumber the cores wait for a processor more than for the lock.
        let threads = if kind == "spin" { "2" } else { "3" };
        let record = || Running::start(bench, &["./app", kind, threads, "4000"]).record(bench);
        check_accuracy(bench, &format!("{build} {kind}"), record);
    }
}

#[test]
fn glibc_dynamic_and_static() {
    let bench = Bench::new();
    bench.build("attached.c", "app", &[]);
    check(&bench, "dynamic", &["futex", "rwlock", "spin"]);
    bench.build("attached.c", "app", &["-static"]);
    check(&bench, "static", &["mutex", "futex"]);
}

#[test]
fn more_waiters_than_can_be_watched() {
    let bench = Bench::new();
    bench.build("attached.c", "app", &[]);
    let _alone = alone();
    let truth = Running::start(&bench, &["./app", "mutex", "150", "5000"]).record(&bench);
    let blame = bench.blame();
    assert_near(blame.total(), truth.total("wait"), 10.0, &blame);
    assert!(
        blame.under("long_holder") > blame.total() / 2
            && blame.under("[hand-off]") < blame.total() / 5,
        "{blame:?}"
    );
}

#[test]
fn musl_dynamic_and_static() {
    let (bench, source) = (Bench::new(), fixture("attached.c"));
    for (linking, kinds) in [("-pie", &["mutex"][..]), ("-static", &["mutex", "futex"])] {
        bench.run("musl-gcc", &["-O2", "-g", linking, "-o", "app", source.to_str().unwrap()]).ok();
        check(&bench, &format!("musl {linking}"), kinds);
        check_accuracy(&bench, "started by lockprof", || {
            bench.record(&["./app", "mutex", "3", "4000"])
        });
    }
}

#[test]
fn rusts_mutex() {
    let bench = Bench::new();
    for flags in [&[][..], &["-Ctarget-feature=+crt-static"]] {
        bench.build("attached.rs", "app", flags);
        check_accuracy(&bench, &format!("Rust {flags:?}"), || {
            Running::start(&bench, &["./app"]).record(&bench)
        });
    }
}

#[test]
fn a_containers_files_are_read_through_its_own_root() {
    let bench = Bench::new();
    bench.build("attached.c", "app", &["-static"]);
    // The program and its debug file exist only in the container's own file system.
    let script = "mkdir root && mount -t tmpfs none root && id=$(readelf -n app | sed -n 's/.*Build ID: //p') \
        && debug=root/usr/lib/debug/.build-id/$(echo $id | cut -c-2) && mkdir -p $debug \
        && objcopy --only-keep-debug app $debug/$(echo $id | cut -c3-).debug && strip -o root/server app && rm app \
        && exec $(PATH=$PATH:/usr/sbin command -v chroot) root /server mutex 3 1500";
    let container = [
        "unshare",
        "--map-root-user",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "sh",
        "-c",
        script,
    ];
    let program = Running::start(&bench, &container);
    let inside = bench.run("pgrep", &["-P", &program.pid().to_string()]).ok();
    program.record_process(&bench, inside.trim().parse().unwrap());
    let summary = bench.json(&[]);
    assert_eq!(summary["locks"][0]["name"], "guard", "{summary:#}");
    assert_eq!(summary["holders"][0]["function"], "long_holder", "{summary:#}");
    assert!(
        summary["holders"][0]["line"].as_u64() > Some(0) && summary["warnings"][0].is_null(),
        "{summary:#}"
    );
}

/// Prints the first screen, and returns its figures.
fn first_screen(bench: &Bench) -> Value {
    println!("{}", bench.report(&[]));
    bench.blame();
    bench.json(&[])
}

#[track_caller]
fn assert_same_share(agent: &Value, attached: &Value) {
    let shares = [agent, attached].map(|summary| summary["wait_share"].as_f64().unwrap());
    assert!((shares[0] - shares[1]).abs() <= 0.1, "{shares:?}");
    assert!(attached["candidate"].is_null());
}

#[test]
fn postgresql_has_the_same_first_screen_as_under_the_agent() {
    let (bench, _alone) = (Bench::new(), alone());
    let mut cluster = Cluster::new(&bench);
    let load = ["pgbench", "--client=16", "--jobs=2", "--time=6"];
    cluster.start(&["./lockprof", "record", "--"]);
    cluster.run(&load);
    cluster.stop();
    let agent = first_screen(&bench);

    cluster.start(&[]);
    // Under Yama, or if the server runs as another user, this needs root.
    let recorder = Recorder::attach(&bench, cluster.pid(), &[]);
    cluster.run(&load);
    recorder.interrupt();
    let attached = first_screen(&bench);
    assert_same_share(&agent, &attached);
    for rank in 0..2 {
        assert_eq!(agent["locks"][rank]["name"], attached["locks"][rank]["name"]);
    }
}

#[test]
fn memcached_has_the_same_first_screen_as_under_the_agent() {
    let (bench, _alone) = (Bench::new(), alone());
    let answers = Memcached::start(&bench, &[LOCKPROF, "record"]).load(20_000);
    let agent = first_screen(&bench);

    let server = Memcached::start(&bench, &[]);
    let recorder = Recorder::attach(&bench, server.pid(), &[]);
    assert!(server.load(20_000) == answers);
    recorder.interrupt();
    assert_same_share(&agent, &first_screen(&bench));
}
