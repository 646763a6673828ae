//! Names, files and lines, however the program was built.

mod support;

use serde_json::Value;
use support::{Bench, assert_near, find, line_of, number};

const TABLE: &str = "store::Table<…>";

fn holder(bench: &Bench, function: &str) -> Value {
    let locks = bench.json(&["--locks"]);
    let locks = locks["locks"].as_array().unwrap().iter();
    let holders = locks.flat_map(|lock| lock["holders"].as_array().unwrap().clone()).collect();
    find(&holders, "function", function).clone()
}

#[track_caller]
fn assert_names_and_lines(bench: &Bench) {
    let rehash = holder(bench, "rehash");
    assert_eq!(rehash["function"], format!("{TABLE}::rehash"));
    assert_eq!(rehash["lock"], "store::table_lock");
    assert!(rehash["file"].as_str().unwrap().ends_with("fixtures/symbols.cpp"));
    assert_eq!(rehash["line"], line_of("symbols.cpp", "// rehash releases"));
    assert_eq!(holder(bench, "ends_in_unlock")["line"], line_of("symbols.cpp", "// tail call"));
}

#[test]
fn inlined_templated_and_tail_called_holders_have_their_lines() {
    for flags in [
        &["-fPIE", "-pie"][..],
        &["-fno-PIE", "-no-pie"],
        &["-fno-plt", "-gz", "-gdwarf-4"],
        &["-O0"],
    ] {
        let bench = Bench::new();
        bench.build("symbols.cpp", "app", flags);
        let truth = bench.record(&["--", "./app"]);
        // From here on, the profile has to stand alone.
        std::fs::remove_file(bench.path("app")).unwrap();
        assert_names_and_lines(&bench);
        // The agent notes one return address at a lock, which unoptimised is the library's own.
        let takes = (flags != ["-O0"]).then(|| line_of("symbols.cpp", "// rehash takes"));
        assert_eq!(holder(&bench, "rehash")["acquired"]["line"].as_u64(), takes);

        let blame = bench.blame();
        blame.assert_blames(&truth, &["ends_in_unlock", "descend"]);
        let path = ["main".into(), format!("{TABLE}::operator<"), format!("{TABLE}::rehash")];
        let inlined =
            blame.sum(|frames| frames[0] == "_start" && frames.windows(3).any(|at| at == path));
        assert_near(inlined, truth.of("blame", "rehash"), 5.0, &flags);
        let call =
            format!("operator< (symbols.cpp:{})", line_of("symbols.cpp", "// operator calls"));
        assert!(bench.folded(&["--lines"]).under(&format!("{TABLE}::{call}")) > 0);
    }
}

#[test]
fn recursion_counts_once_and_full_names_are_whole() {
    let (bench, truth) = Bench::recorded("symbols.cpp");
    let flat = bench.json(&["--flat", "--full-names"]);
    let descend = find(&flat["functions"], "function", "descend(int)");
    assert_near(number(&descend["inclusive_ns"]), truth.of("blame", "descend"), 5.0, descend);
    let rehash = find(&flat["functions"], "function", "::rehash()");
    assert!(rehash["function"].as_str().unwrap().contains("std::char_traits<char>"));
    let depth = |frames: &[String]| frames.iter().filter(|&frame| frame == "descend").count();
    assert_eq!(bench.blame().sum(|frames| depth(frames) == 301), descend["inclusive_ns"]);
}

fn split_debug_file(bench: &Bench, debug: &str) {
    std::fs::create_dir_all(bench.path(debug).parent().unwrap()).unwrap();
    bench.run("objcopy", &["--only-keep-debug", "app", debug]).ok();
    bench.run("strip", &["app"]).ok();
}

#[test]
fn a_debug_file_is_found_by_its_link_unless_it_is_stale() {
    let bench = Bench::new();
    bench.build("symbols.cpp", "app", &["-Wl,--build-id=none"]);
    split_debug_file(&bench, ".debug/app.debug");
    bench.run("objcopy", &["--add-gnu-debuglink=.debug/app.debug", "app"]).ok();
    bench.record(&["--", "./app"]);
    assert_names_and_lines(&bench);

    bench.build("symbols.cpp", ".debug/app.debug", &["-O0"]);
    bench.record(&["--", "./app"]);
    assert!(!bench.report(&["--top-down"]).contains("symbols.cpp"));
}

#[test]
fn a_debug_file_is_found_by_build_id() {
    let bench = Bench::new();
    bench.build("symbols.cpp", "app", &["-Wl,--build-id=0xabcdef0123456789"]);
    split_debug_file(&bench, "store/.build-id/ab/cdef0123456789.debug");
    bench.record(&["--debug-dir", "store", "--", "./app"]);
    assert_names_and_lines(&bench);
}

#[test]
fn a_stripped_frame_is_an_offset_and_never_a_neighbours_name() {
    let bench = Bench::new();
    // Exporting `main` leaves a symbol beside the functions that lose theirs.
    bench.build("five_waiters.c", "whole", &["-rdynamic"]);
    bench.run("strip", &["-o", "app", "whole"]).ok();
    bench.record(&["--", "./app"]);
    let blame = bench.blame();
    let [.., caller, leaf] = blame.heaviest() else { panic!("{blame:?}") };
    assert_eq!(caller, "main");
    let offset = leaf.strip_prefix("app+").unwrap();
    assert!(bench.run("addr2line", &["-fe", "whole", offset]).ok().starts_with("long_hold\n"));
    assert!(bench.report(&[]).contains("debug symbols for app"));
}

#[test]
fn rust_names_are_demangled_in_both_schemes() {
    for flags in [&[][..], &["-Csymbol-mangling-version=v0"]] {
        let bench = Bench::new();
        bench.build("symbols.rs", "app", flags);
        let truth = bench.record(&["--", "./app"]);
        let blame = bench.blame();
        assert_near(blame.total(), truth.total("wait"), 5.0, &blame);
        let [.., caller, leaf] = blame.heaviest() else { panic!("{blame:?}") };
        assert_eq!(caller, "<[u8, 8] as symbols::Digest>::digest");
        assert!(leaf.starts_with("symbols::section"), "{leaf}");
        find(&bench.json(&["--locks"])["locks"], "name", "symbols::SHARED");
        assert!(bench.report(&["--top-down"]).contains("<[u8; 8] as symbols::Digest>::digest"));
    }
}

#[test]
fn samples_that_land_in_the_agent_belong_to_its_caller() {
    let bench = Bench::with("bench/loop.c");
    bench.record(&["-F", "2000", "--", "./app", "mutex", "2", "3000000", "0", "0", "0"]);
    for metric in ["blame", "wait", "work"] {
        let flat = bench.json(&["--flat", "--all-frames", "--metric", metric]);
        assert!(!flat.to_string().contains("lockprof-agent"), "{flat:#}");
    }
    let work = bench.folded(&["--metric", "work"]);
    assert!(work.under("worker") > 0);
    assert!(work.under("[truncated]") <= work.total() / 100, "{work:?}");
}

#[test]
fn stacks_are_whole_beneath_realigned_frames() {
    let bench = Bench::with("realigned.c");
    // The gap in a frame depends on where the stack happens to start.
    for round in 0..12 {
        let truth = bench.record(&["./app"]);
        let blame = bench.blame();
        if round == 0 {
            blame.assert_blames(&truth, &["holds"]);
        }
        let path = blame.heaviest().join(";");
        assert!(
            path.starts_with("_start;") && path.ends_with(";main;outer;between;inner;holds"),
            "{path}"
        );
    }
}

#[test]
fn a_remembered_stack_is_not_taken_for_one_that_looks_like_it() {
    let (bench, truth) = Bench::recorded("look_alikes.c");
    let waits = bench.folded(&["--metric", "wait", "--waits", "conditions"]);
    support::assert_near(waits.under("detour"), truth.of("wait", "detour"), 15.0, &waits);
}

#[test]
fn a_rust_holder_that_ends_in_its_wake_is_put_back() {
    for flags in [&[][..], &["-Crelocation-model=static"]] {
        let bench = Bench::new();
        bench.build("guard_drop.rs", "app", flags);
        bench.record(&["./app"]);
        assert_eq!(bench.json(&[])["holders"][0]["function"], "guard_drop::holder", "{flags:?}");
    }
}

#[test]
fn inlined_lambdas_keep_their_names_and_match_an_unoptimised_build() {
    let bench = Bench::new();
    for level in ["-O0", "-O2"] {
        bench.build("lambdas.cpp", "app", &[level]);
        bench.record(&["./app"]);
    }
    let flat = bench.json(&["--flat"]);
    let diff = bench.json_of(&["diff", "lockprof.data.old", "lockprof.data", "--json"]);
    for (name, comment) in [
        ("main::{lambda()#1}::operator()", "// first"),
        ("main::{lambda()#2}::operator()", "// second"),
    ] {
        let mut functions = flat["functions"].as_array().unwrap().iter();
        assert_eq!(
            functions.find(|one| one["function"] == name).unwrap()["line"],
            line_of("lambdas.cpp", comment)
        );
        let change = find(&diff["contexts"], "function", name);
        assert!(change["old_ns"] != 0 && change["new_ns"] != 0, "{change:#}");
    }
}
