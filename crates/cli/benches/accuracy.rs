//! Repeats the cases whose accuracy docs/cost.md publishes, and fails if a median is outside its figure.

mod measure;
#[path = "../tests/support/mod.rs"]
mod support;

use std::process::ExitCode;

use measure::{Spread, is_chosen, turns};
use support::{Bench, Stacks, Truth, fixture};

const TURNS: usize = 5;

/// One command, and the row of the published table that it belongs to.
struct Case {
    row: &'static str,
    source: &'static str,
    flags: String,
    arguments: String,
    /// The holder whose blame is compared, in points of the whole wait. Otherwise every context's
    /// share is compared, without hand-off, and so is the total.
    holder: Option<&'static str>,
}

fn cases(bench: &Bench) -> Vec<Case> {
    let mut cases = Vec::new();
    let mut add = |row, source, flags: &str, arguments: &str, holder| {
        cases.push(Case { row, source, flags: flags.into(), arguments: arguments.into(), holder });
    };
    for threads in [2, 8] {
        for holds in ["15 burn 1500", "1000 burn 1000", "33333 burn 1000", "2000 sleep 1000"] {
            add("Mutex", "contend.c", "", &format!("mutex {threads} {holds}"), None);
            add("Spin lock", "contend.c", "", &format!("spin {threads} {holds}"), None);
        }
    }
    for arguments in ["readers 3 2000", "readers 6 1000", "writers 6 1000", "writers 12 200"] {
        add("Reader-writer lock", "readers.c", "", arguments, None);
    }
    let library = |name| bench.run("pkg-config", &["--cflags", "--libs", name]).ok();
    for flags in [
        "-DWITH_C11".into(),
        "-DWITH_MARKS".into(),
        "-fopenmp -DWITH_OMP_CRITICAL".into(),
        "-fopenmp -DWITH_OMP_LOCK".into(),
        format!("-DWITH_GLIB {}", library("glib-2.0")),
        format!("-DWITH_ABSEIL {}", library("absl_synchronization")),
        format!("-static {}", bench.lockprof(&["link-flags"]).ok()),
    ] {
        add("One slow holder", "runtimes.c", &flags, "", None);
    }
    for lock in ["mutex", "rwlock", "parking_lot", "parking_lot_rwlock"] {
        add("One slow holder", "rust", "", lock, None);
    }
    for lock in ["mutex busy", "parking_lot busy"] {
        add("Busy Rust locks", "rust", "", lock, None);
    }
    for (row, kinds, holds) in [
        ("Timed own locks", "CONDITION BROADCAST SEMAPHORE TRY_MUTEX", "200 1000"),
        (
            "Between processes",
            "MUTEX READ_WRITE CONDITION SEMAPHORE SYSTEM_V FLOCK FCNTL TRY_FCNTL",
            "200 1000",
        ),
        (
            "Sampled locks",
            "TEST_AND_SET BACK_OFF YIELD TICKET QUEUE INLINE_FUTEX STREAM",
            "200 3000",
        ),
        ("Sampled, 50 µs", "TEST_AND_SET BACK_OFF INLINE_FUTEX", "50 3000"),
        ("Sampled, 5 µs", "TEST_AND_SET BACK_OFF INLINE_FUTEX", "5 3000"),
    ] {
        for kind in kinds.split(' ') {
            let across = if row == "Between processes" { "-DACROSS" } else { "" };
            // A fair spin lock with more threads than processors is nearly all hand-off.
            for threads in if matches!(kind, "TICKET" | "QUEUE") { &[2][..] } else { &[2, 4] } {
                add(
                    row,
                    "own_lock.c",
                    &format!("{across} -D{kind}"),
                    &format!("{threads} {holds}"),
                    None,
                );
            }
        }
    }
    for (row, holder) in
        [("1 ms holder", "rare"), ("500 ns holder", "small"), ("50 ns holder", "tiny")]
    {
        for arguments in ["mutex 2", "mutex 4", "spin 2"] {
            add(row, "brisk.c", "", arguments, Some(holder));
        }
    }
    cases
}

fn build(bench: &Bench, case: &Case) -> String {
    if case.source == "rust" {
        return support::approx::rust("rust-fixture");
    }
    // The same source is C++ when it uses abseil.
    let compiler = if case.flags.contains("ABSEIL") { "c++" } else { "cc" };
    let mut command = bench.command(compiler, &["-O2", "-g", "-pthread", "-o", "app"]);
    support::run(command.arg(fixture(case.source)).args(case.flags.split_whitespace())).ok();
    "./app".into()
}

fn under(stacks: &Stacks, function: &str) -> f64 {
    stacks.sum(|frames| frames.iter().any(|frame| frame.rsplit("::").next() == Some(function)))
        as f64
}

/// The largest error in a share, in points, and the error in the total, in percent.
fn errors(bench: &Bench, case: &Case, truth: &Truth) -> [f64; 2] {
    let (blame, wait) = (bench.blame(), truth.total("wait") as f64);
    if let Some(holder) = case.holder {
        return [
            100.0 * (under(&blame, holder) - truth.of("blame", holder) as f64).abs() / wait,
            0.0,
        ];
    }
    let held = (blame.total() - blame.under("[hand-off]")) as f64;
    let shares = truth.by_context("blame").into_iter().map(|(context, ns)| {
        (under(&blame, context) / held - ns as f64 / truth.total("blame") as f64).abs()
    });
    [100.0 * shares.fold(0.0, f64::max), 100.0 * (blame.total() as f64 / wait - 1.0).abs()]
}

/// The two figures of the table's row that starts with `row`. One that is left blank is zero.
fn published(row: &str) -> [f64; 2] {
    let page = std::fs::read_to_string(fixture("../docs/cost.md")).unwrap();
    let line = page.lines().find(|line| line.starts_with(&format!("| {row} |"))).expect(row);
    let mut cells = line.rsplit('|').skip(1).map(|cell| {
        let number = cell.trim().split([' ', '%']).next().unwrap();
        if number.is_empty() { 0.0 } else { number.parse().expect(line) }
    });
    let total = cells.next().unwrap();
    [cells.next().unwrap(), total]
}

fn main() -> ExitCode {
    let (bench, turns, mut status) = (Bench::new(), turns(TURNS), ExitCode::SUCCESS);
    println!(
        "Errors against each fixture's own log: the median of {turns} runs, and the published bound.\n"
    );
    for case in
        cases(&bench).into_iter().filter(|case| is_chosen(&format!("accuracy {}", case.row)))
    {
        let program = build(&bench, &case);
        let command =
            Vec::from_iter([&*program].into_iter().chain(case.arguments.split_whitespace()));
        let runs =
            Vec::from_iter((0..turns).map(|_| errors(&bench, &case, &bench.record(&command))));
        let [share, total] =
            [0, 1].map(|column| Spread::of(runs.iter().map(|run| run[column])).median);
        let [most_share, most_total] = published(case.row);
        let is_outside = share > most_share || total > most_total;
        let variant = case
            .flags
            .split_whitespace()
            .find(|flag| flag.starts_with("-D") && *flag != "-DACROSS" || *flag == "-static");
        println!(
            "{:<20}{:<32}{share:>6.2} points ({most_share}){total:>7.2}% ({most_total}){}",
            case.row,
            format!("{} {}", variant.unwrap_or(""), case.arguments).trim(),
            if is_outside { "  OUTSIDE" } else { "" }
        );
        status = if is_outside { ExitCode::FAILURE } else { status };
    }
    status
}
