//! The names of locks and holders: fields from DWARF, and the callers of wrappers.

mod support;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use support::invented::random;
use support::{Bench, Truth, alone, fixture, number};

/// The rows of the locks, without conditions and semaphores.
fn rows(bench: &Bench) -> Vec<Value> {
    let json = bench.json(&["--locks"]);
    json["locks"].as_array().unwrap().iter().filter(|row| row["class"] == "lock").cloned().collect()
}

fn name(row: &Value) -> &str {
    row["name"].as_str().unwrap()
}

/// The functions of a row's `holders` or `waiters`.
fn functions<'a>(row: &'a Value, list: &str) -> BTreeSet<&'a str> {
    row[list].as_array().unwrap().iter().map(|site| site["function"].as_str().unwrap()).collect()
}

/// The fixture takes each lock a different number of times, which shows whose row has which name.
#[track_caller]
fn assert_named_as_written(bench: &Bench, about: &[&str]) {
    let truth = bench.record(&["./app"]);
    let rows = rows(bench);
    let found =
        BTreeMap::from_iter(rows.iter().map(|row| (name(row), number(&row["acquisitions"]))));
    assert_eq!(found, truth.by_context("uses"), "{about:?}");
}

#[test]
fn c_locks_are_named_by_their_fields() {
    let bench = Bench::new();
    for flags in [
        &[][..],
        &["-gdwarf-2", "-gstrict-dwarf"],
        &["-gsplit-dwarf"],
        &["-flto"],
        &["-fdebug-types-section"],
    ] {
        bench.build("names/fields.c", "app", flags);
        assert_named_as_written(&bench, flags);
    }
}

#[test]
fn cpp_locks_are_named_by_their_fields() {
    let bench = Bench::new();
    bench.build("names/fields.cpp", "elsewhere.o", &["-c", "-DELSEWHERE"]);
    bench.build("names/fields.cpp", "app", &["elsewhere.o"]);
    assert_named_as_written(&bench, &[]);
}

#[test]
fn rust_locks_are_named_by_their_fields() {
    let _alone = alone();
    let bench = Bench::new();
    bench.build("names/fields.rs", "app", &[]);
    let (truth, rows) = (bench.record(&["./app"]), rows(&bench));
    let found =
        BTreeSet::from_iter(rows.iter().map(name).filter(|name| name.starts_with("fields::")));
    assert_eq!(found, truth.by_context("lock").into_keys().collect());
}

#[test]
fn without_dwarf_a_lock_has_its_offset_and_diff_pairs_it_with_its_field() {
    let bench = Bench::with("names/fields.c");
    bench.run("strip", &["--strip-debug", "-o", "bare", "app"]).ok();
    let truth = bench.record(&["./bare"]);
    let bare = rows(&bench);
    // A shard has 64 bytes, and its lock follows a `long`.
    let row = bare.iter().find(|row| name(row) == "shards+0xc8").unwrap();
    assert_eq!(row["acquisitions"], truth.of("uses", "shards[3].lock"));

    bench.build("revised.c", "new", &[]);
    bench.build("revised.c", "old", &["-g0"]);
    for side in ["old", "new"] {
        bench.record(&["-o", &format!("{side}.data"), &format!("./{side}")]);
    }
    let diff = bench.json_of(&["diff", "old.data", "new.data", "--json"]);
    let table = support::find(&diff["locks"], "name", "table");
    assert_eq!([&table["old_name"], &table["name"]], ["table+0x8", "table.lock"]);
    for name in ["table+0x8", "table.lock"] {
        let chosen = bench.json_of(&["diff", "old.data", "new.data", "--json", "--lock", name]);
        assert_eq!([&chosen["old_ns"], &chosen["new_ns"]], [&table["old_ns"], &table["new_ns"]]);
    }
}

#[test]
fn damaged_dwarf_loses_no_lock() {
    let bench = Bench::with("names/fields.c");
    bench.run("objcopy", &["--dump-section", ".debug_info=info", "app"]).ok();
    let intact = std::fs::read(bench.path("info")).unwrap();
    for seed in 0..8 {
        let mut bytes = intact.clone();
        for change in 0..=3 * seed {
            let key = 1000 * seed + change;
            bytes[random(key, intact.len() as u32) as usize] = random(key + 500, 256) as u8;
        }
        std::fs::write(bench.path("info"), bytes).unwrap();
        bench.run("objcopy", &["--update-section", ".debug_info=info", "app", "damaged"]).ok();
        let truth = bench.record(&["./damaged"]);
        let counts =
            BTreeSet::from_iter(rows(&bench).iter().map(|row| number(&row["acquisitions"])));
        assert_eq!(counts, truth.by_context("uses").into_values().collect(), "seed {seed}");
    }
}

/// Each lock has its own row, in which the holder and the waiter are those that the fixture logged.
#[track_caller]
fn assert_named_by_callers(bench: &Bench, truth: &Truth, about: &[&str]) {
    let rows = rows(bench);
    for (holder, waiter) in [("audit", "deposit"), ("restock", "order"), ("log_line", "log_line")] {
        assert!(truth.of("blame", holder) > 0 && truth.of("wait", waiter) > 0, "{truth:?}");
        let row = rows.iter().find(|row| functions(row, "holders") == [holder].into());
        let row = row.unwrap_or_else(|| panic!("{about:?}: {holder} holds none of {rows:#?}"));
        assert_eq!(functions(row, "waiters"), [waiter].into(), "{about:?}");
        let place =
            name(row).strip_prefix("heap lock in ").and_then(|place| place.split(' ').next());
        let is_named = name(row) == "log_lock" || [Some(holder), Some(waiter)].contains(&place);
        assert!(is_named && row["instances"] == 1, "{about:?}: {row:#}");
    }
}

#[test]
fn wrappers_of_any_name_give_way_to_their_callers() {
    let (_alone, bench) = (alone(), Bench::new());
    for flags in [
        &[][..],
        &["-DTAIL"],
        &["-DTAIL", "-DNESTED", "-g0"],
        &["-DINLINE", "-DNESTED"],
        &["-DNESTED", "-g0"],
    ] {
        bench.build("names/wrapped.c", "app", flags);
        assert_named_by_callers(&bench, &bench.record(&["./app"]), flags);
    }
    let source = fixture("names/wrapped.c");
    let guard =
        ["-xc++", "-O0", "-g", "-DGUARD", "-pthread", "-o", "app", source.to_str().unwrap()];
    bench.run("c++", &guard).ok();
    assert_named_by_callers(&bench, &bench.record(&["./app"]), &guard);
}

#[test]
fn a_lock_built_on_a_condition_is_held_by_the_callers_of_its_functions() {
    let (_alone, bench) = (alone(), Bench::new());
    bench.build("own_lock.c", "app", &["-DCONDITION"]);
    bench.record(&["./app", "3", "200", "500"]);
    let rows = rows(&bench);
    let row = rows.iter().find(|row| name(row) == "own_gate.condition").unwrap();
    for list in ["holders", "waiters"] {
        assert_eq!(functions(row, list), ["long_holder", "short_holder"].into());
    }
}

#[test]
fn a_holder_that_is_seldom_seen_is_no_wrapper() {
    let (_alone, bench) = (alone(), Bench::new());
    for flags in [&[][..], &["-DDIRECT"]] {
        bench.build("names/seldom.c", "app", flags);
        bench.record(&["./app"]);
        let row = &rows(&bench)[0];
        assert_eq!(functions(row, "holders"), ["checkpoint"].into(), "{flags:?}");
        assert_eq!(functions(row, "waiters"), ["bump"].into(), "{flags:?}");
    }
}

#[test]
fn a_whole_section_gives_way_to_its_caller_only_in_a_dependency() {
    let (_alone, bench) = (alone(), Bench::new());
    for (directory, holder, waiter) in
        [("vcpkg_installed/include", "refresh", "look_up"), ("include", "visit", "visit")]
    {
        let directory = bench.path(directory);
        std::fs::create_dir_all(&directory).unwrap();
        std::fs::copy(fixture("names/container.h"), directory.join("container.h")).unwrap();
        bench.build("names/uses_container.c", "app", &["-I", directory.to_str().unwrap()]);
        bench.record(&["./app"]);
        let row = &rows(&bench)[0];
        assert_eq!(functions(row, "holders"), [holder].into());
        assert_eq!(functions(row, "waiters"), [waiter].into());
    }
}
