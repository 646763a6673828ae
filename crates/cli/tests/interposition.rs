//! The hooks stand in front of glibc's and libgomp's functions, and of nothing else.

mod support;

use std::collections::{BTreeMap, BTreeSet};

use support::hazards::{built, check};
use support::{Bench, LOCKPROF};

/// It is lockprof's own name, which programs refer to with no version.
const EXPOSED: &str = "lockprof_mark";
const SHARED: [&str; 3] = ["-shared", "-fPIC", "-w"];
const BESIDE: [&str; 3] = ["-L.", "-Wl,--no-as-needed", "-Wl,-rpath,$ORIGIN"];

fn agent(bench: &Bench) -> String {
    let preloads = bench.lockprof(&["record", "printenv", "LD_PRELOAD"]).ok();
    preloads.trim().rsplit(':').next().unwrap().into()
}

/// For each function that a library exports, its address under each version.
fn functions(bench: &Bench, library: &str) -> BTreeMap<String, BTreeMap<String, String>> {
    let mut all = BTreeMap::<_, BTreeMap<_, _>>::new();
    for line in bench.run("nm", &["-D", "--defined-only", library]).ok().lines() {
        if let [address, "T" | "W" | "i", symbol] = line.split(' ').collect::<Vec<_>>()[..] {
            let (name, version) = symbol.split_once('@').unwrap_or((symbol, ""));
            all.entry(name.into()).or_default().insert(version.into(), address.into());
        }
    }
    all
}

/// `LIBC` may name another release's libc.so.6, to check the hooks against that.
fn glibc(bench: &Bench) -> String {
    let own = || bench.run("cc", &["-print-file-name=libc.so.6"]).ok().trim().into();
    std::env::var("LIBC").unwrap_or_else(|_| own())
}

#[test]
fn a_library_keeps_its_own_variable_or_function_under_the_name_of_any_hook() {
    let bench = Bench::new();
    let library = |kind: &str, name: &str| {
        let flags = [&format!("-D{kind}"), &format!("-DNAME=\"{name}\""), "-O0", "-g0"];
        bench.build("hazards/own_name.c", "libown.so", &[&SHARED[..], &flags].concat());
    };
    library("VARIABLE", "anything");
    bench.build("hazards/own_name.c", "app", &[&BESIDE[..], &["-lown"]].concat());
    let mut names = BTreeSet::from_iter(functions(&bench, &agent(&bench)).into_keys());
    assert!(names.remove(EXPOSED) && names.len() > 150, "{names:?}");
    for name in &names {
        for kind in ["VARIABLE", "FUNCTION"] {
            library(kind, name);
            // Libraries are bound before the agent starts, or after.
            let both_ways = "./app $0 && LD_BIND_NOW=1 ./app $0";
            let ran = bench.lockprof(&["record", "sh", "-c", both_ways, name]);
            assert_eq!(ran.status, Some(0), "{kind} {name}: {ran:?}");
        }
    }
    let limits = std::fs::read_to_string(support::fixture("../docs/limits.md")).unwrap();
    assert!(limits.contains(EXPOSED));
}

#[test]
fn each_hook_has_every_version_of_its_function_and_is_never_the_default() {
    let bench = Bench::new();
    let mut known = functions(&bench, &glibc(&bench));
    known.extend(functions(&bench, bench.run("cc", &["-print-file-name=libgomp.so"]).ok().trim()));
    let hooks = functions(&bench, &agent(&bench));
    for (name, versions) in &hooks {
        assert!(
            name == EXPOSED || versions.keys().all(|one| !one.is_empty() && !one.starts_with('@'))
        );
        let Some(real) = known.get(name) else {
            let elsewhere = [EXPOSED, "__asan_default_options", "pidfd_spawn", "pidfd_spawnp"];
            assert!(elsewhere.contains(&&**name) || name.starts_with("__kmpc_"), "{name}");
            continue;
        };
        let (_, default) = real.iter().find(|(version, _)| version.starts_with('@')).unwrap();
        let same = real.iter().filter(|&(_, address)| address == default);
        let same = same.map(|(version, _)| version.trim_start_matches('@'));
        // The first OpenMP locks are left out together, though some are the same functions.
        let expected = BTreeSet::from_iter(same.filter(|&version| version != "OMP_1.0"));
        // LLVM's OpenMP runtime has some of the same names. The tests of libraries check those hooks.
        let is_of_llvm = |version: &&str| *version == "VERSION" && name.starts_with("omp_");
        let own = versions.keys().map(|one| &**one).filter(|version| !is_of_llvm(version));
        assert_eq!(BTreeSet::from_iter(own), expected, "{name}");
    }
    for name in known.keys() {
        let unfortified = name.strip_prefix("__").and_then(|name| name.strip_suffix("_chk"));
        assert!(
            hooks.contains_key(name) || !unfortified.is_some_and(|it| hooks.contains_key(it)),
            "{name}"
        );
    }
}

#[test]
fn the_agent_asks_for_no_version_and_glibc_has_all_that_it_imports() {
    let bench = Bench::new();
    let glibc = glibc(&bench);
    let exports =
        bench.run("nm", &["-Dj", "--defined-only", &glibc, "/lib64/ld-linux-x86-64.so.2"]).ok();
    let exports = BTreeSet::from_iter(exports.lines().filter_map(|line| line.split('@').next()));
    let imports = bench.run("nm", &["-D", "--undefined-only", &agent(&bench)]).ok();
    assert!(imports.contains(" _dl_find_object\n"));
    for line in imports.lines() {
        let name = line.trim().strip_prefix("w ").expect(line);
        // The compiler's start-up code refers to these.
        assert!(
            exports.contains(name) || name.starts_with("_ITM_") || name == "__gmon_start__",
            "{name}"
        );
    }
}

#[test]
fn a_library_that_replaces_functions_of_glibc_keeps_its_callers_and_is_warned_of() {
    let (bench, source) = (Bench::new(), "hazards/replaced_functions.c");
    bench.run("cc", &["-shared", "-xc", "/dev/null", "-o", "libreplacement.so"]).ok();
    bench.build(source, "libuser.so", &[&SHARED[..], &["-DUSER", "-Wl,-z,now"]].concat());
    bench.build(source, "app", &[&BESIDE[..], &["-lreplacement", "-luser"]].concat());
    bench.build(source, "libreplacement.so", &[&SHARED[..], &["-DREPLACEMENT"]].concat());
    check(&bench, &["./app"]);
    assert!(bench.report(&[]).contains("libreplacement.so has its own sem_trywait"));
}

fn with_library(source: &str, flags: &[&str]) -> Bench {
    let (bench, source) = (Bench::new(), format!("hazards/{source}"));
    bench.build(
        &source,
        "libplugin.so",
        &[&SHARED[..], &["-DPLUGIN", "-Wl,-z,now"], flags].concat(),
    );
    bench.build(&source, "app", &[&BESIDE[..], &["-lplugin"]].concat());
    bench
}

#[test]
fn locks_are_seen_through_references_with_no_version() {
    check(&with_library("unversioned_locks.c", &["-nostdlib"]), &["./app"]);
}

#[test]
fn hooks_can_be_called_before_the_agent_is_relocated() {
    let bench = with_library("early_calls.c", &[]);
    check(&bench, &["./app"]);
    check(&bench, &["/lib64/ld-linux-x86-64.so.2", "./app"]);
}

#[test]
fn threads_that_glibc_does_not_manage_are_left_alone_and_warned_of() {
    let bench = built("foreign_thread_pointer.c", &[]);
    check(&bench, &["./app"]);
    assert!(bench.report(&[]).contains("app has threads that glibc does not manage"));
}

#[test]
fn a_program_without_the_c_library_runs_and_is_warned_of() {
    let bench = Bench::new();
    std::fs::write(
        bench.path("bare.s"),
        ".globl _start; _start: mov $60, %eax; mov $7, %edi; syscall",
    )
    .unwrap();
    bench.run("cc", &["-nostdlib", "-pie", "bare.s", "-o", "app"]).ok();
    assert_eq!(bench.run(LOCKPROF, &["record", "./app"]).status, Some(7));
    let report = bench.report(&[]);
    assert!(report.contains("app does not use the C library") && !report.contains("No contention"));
}
