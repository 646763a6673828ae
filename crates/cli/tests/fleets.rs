//! Many machines: names with placeholders, and sums of many profiles.

mod support;

use std::fs;

use lockprof_profile::file::{Lock, Metric, Sample, Thread};
use serde_json::Value;
use support::invented::{Invented, random};
use support::{Bench, LOCKPROF, MS, Truth, assert_near, find, number, run};

#[test]
fn placeholders_name_the_host_the_process_and_the_rank() {
    let bench = Bench::new();
    let host = bench.run("uname", &["-n"]).ok();
    for (variable, rank) in [("OMPI_COMM_WORLD_RANK", 3), ("PMI_RANK", 4), ("SLURM_PROCID", 5)] {
        let arguments = ["record", "-o", "out/%h/%r-%p.%%", "--", "sh", "-c", "echo $PPID"];
        let pid = run(bench.command(LOCKPROF, &arguments).env(variable, rank.to_string())).ok();
        let path = format!("out/{}/{rank}-{}.%", host.trim(), pid.trim());
        let recorded = &bench.json(&["-i", &path])["runs"][0];
        assert_eq!((&recorded["rank"], &recorded["host"]), (&rank.into(), &host.trim().into()));
    }
    bench
        .lockprof(&["record", "-o", "%r.data", "touch", "ran"])
        .fails(125, "neither MPI nor Slurm");
    assert!(!bench.path("ran").exists());
}

#[test]
fn ranks_built_apart_add_up_by_symbol_with_a_row_for_each() {
    let bench = Bench::new();
    let truths = ["0", "2"].map(|rank| {
        let program = format!("./app{rank}");
        bench.build("revised.c", &program, &[&format!("-O{rank}")]);
        let mut command = bench.command(LOCKPROF, &["record", &program]);
        Truth(run(command.env("SLURM_PROCID", rank).env("SLURM_STEP_NUM_TASKS", "3")).ok())
    });
    fs::write(bench.path("lockprof-ranks/notes.txt"), "not a profile").unwrap();
    fs::copy(bench.path("lockprof-ranks/0.data"), bench.path("lockprof-ranks/0.data.old")).unwrap();

    let json = |view| bench.json(&[view, "-i", "lockprof-ranks"]);
    let truth = truths.iter().map(|truth| truth.of("blame", "vanishes")).sum();
    let flat = json("--flat");
    assert_near(
        number(&find(&flat["functions"], "function", "vanishes")["exclusive_ns"]),
        truth,
        5.0,
        &flat,
    );
    let locks = json("--locks");
    assert_eq!(find(&locks["locks"], "name", "log_lock")["contended"], 8);
    assert_eq!(find(&locks["locks"], "name", "heap lock")["contended"], 2);
    assert_eq!(flat["warnings"][0], "only 2 of 3 ranks are here; the first that is not is 1");

    let processes = json("--processes");
    for (truth, rank) in truths.iter().zip([0, 2]) {
        let row = find(&processes["processes"], "name", &format!("app{rank}"));
        assert_eq!(row["rank"], rank);
        assert_near(number(&row["wait_ns"]), truth.total("wait"), 5.0, row);
        let only =
            ["-i", "lockprof-ranks", "--metric", "wait", "--process", &format!("rank:{rank}")];
        assert_eq!(bench.folded(&only).total(), row["wait_ns"]);
    }
    assert_eq!(bench.json(&["--flat", "-i", "lockprof-ranks/0.data", "lockprof-ranks"]), flat);
    // What a shell makes of `-i lockprof-ranks/*.data`.
    assert_eq!(
        bench.json(&["--flat", "-i", "lockprof-ranks/0.data", "lockprof-ranks/2.data"]),
        flat
    );

    fs::write(bench.path("lockprof-ranks/1.data"), "").unwrap();
    bench.lockprof(&["report", "-i", "lockprof-ranks"]).fails(1, "1.data is empty");
    fs::create_dir(bench.path("none")).unwrap();
    bench.lockprof(&["report", "-i", "none"]).fails(1, "no profile in it");
}

/// What one sample is: its host, thread, lock, stack and time.
struct Fact(u32, &'static str, &'static str, [&'static str; 2], u64);

/// Names that are parts of each other, so that whether a filter is exact depends on later files.
fn fleet(bench: &Bench) -> Vec<Fact> {
    const THREADS: [&str; 3] = ["pool-1", "pool-10", "pool"];
    const LOCKS: [&str; 3] = ["queue_lock", "queue_lock2", "lock"];
    const FUNCTIONS: [&str; 4] = ["get_all", "forget", "put", "get"];
    let mut facts = Vec::new();
    for host in 0..30 {
        let mut invented = Invented::new();
        let (profile, known) = (&mut invented.profile, if host < 20 { 2 } else { 3 });
        profile.runs[0].host = format!("node{host}");
        let thread = |&name: &&str| Thread { name: name.into(), ..profile.threads[0].clone() };
        profile.threads = THREADS[..known].iter().map(thread).collect();
        let lock = |&name: &&str| Lock { name: name.into(), ..profile.locks[0].clone() };
        profile.locks = LOCKS[..known].iter().map(lock).collect();
        for seed in 20 * host..20 * (host + 1) {
            let pick = |salt: u32, bound: usize| {
                random(random(seed * 5 + salt, u32::MAX), bound as u32) as usize
            };
            let (thread, lock) = (pick(0, known), pick(1, known));
            let stack = [2, 3].map(|salt| FUNCTIONS[pick(salt, known + 1)]);
            let ns = MS + pick(4, 1000) as u64;
            for metric in [Metric::Wait, Metric::Blame] {
                invented.add(metric, &stack, ns);
                let sample = invented.profile.samples.last_mut().unwrap();
                *sample =
                    Sample { thread: Some(thread as u32), lock: Some(lock as u32), ..*sample };
            }
            facts.push(Fact(host, THREADS[thread], LOCKS[lock], stack, ns));
        }
        for (thread, tid) in invented.profile.threads.iter_mut().zip(100..) {
            thread.tid = tid;
        }
        invented.write(&bench.path(&format!("fleet/{host:02}.data")));
    }
    facts
}

#[test]
fn a_sum_answers_every_filter_as_its_parts_would() {
    let bench = Bench::new();
    let facts = fleet(&bench);
    type Passes = fn(&Fact) -> bool;
    for (filter, passes) in [
        ("", (|_| true) as Passes),
        ("--thread pool", |fact| fact.1 == "pool"),
        ("--thread ool-", |fact| fact.1 != "pool"),
        ("--lock lock", |fact| fact.2 == "lock"),
        ("--lock queue", |fact| fact.2 != "lock"),
        ("--function get", |fact| fact.3.contains(&"get")),
        ("--function et_ --function put", |fact| {
            fact.3.contains(&"get_all") || fact.3.contains(&"put")
        }),
        ("--process node2", |fact| fact.0 == 2),
        ("--process ode2 --thread pool-1 --lock queue_lock --function forget", |fact| {
            (fact.0 == 2 || fact.0 >= 20)
                && (fact.1, fact.2) == ("pool-1", "queue_lock")
                && fact.3.contains(&"forget")
        }),
    ] {
        let options = Vec::from_iter(["-i", "fleet"].into_iter().chain(filter.split_whitespace()));
        let truth = |wanted: &dyn Fn(&Fact) -> bool| -> u64 {
            facts.iter().filter(|fact| passes(fact) && wanted(fact)).map(|fact| fact.4).sum()
        };
        let stacks = bench.folded(&options);
        assert!(stacks.total() > 0 && stacks.total() == truth(&|_| true), "{filter}");
        for (stack, ns) in &stacks.0 {
            assert_eq!(*ns, truth(&|fact| fact.3[..] == stack[..]), "{filter}");
        }
        for view in ["processes", "threads"] {
            let json = bench.json(&[&options[..], &[&format!("--{view}")]].concat());
            let rows = json[view].as_array().unwrap();
            let is_of = |row: &Value, fact: &Fact| {
                row["host"] == format!("node{}", fact.0)
                    && (view == "processes" || row["name"] == fact.1)
            };
            assert!(
                rows.iter().all(|row| row["blame_ns"] == truth(&|fact| is_of(row, fact))),
                "{filter}"
            );
            assert_eq!(rows.iter().map(|row| number(&row["wait_ns"])).sum::<u64>(), stacks.total());
        }
    }
}
