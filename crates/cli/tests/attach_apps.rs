//! Recording from outside: more kinds of lock and of build, a container, and real servers.

mod support;

use support::attach::{Running, check_accuracy};
use support::{Bench, fixture};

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
