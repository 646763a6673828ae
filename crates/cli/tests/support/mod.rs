//! Builds fixtures, runs the real command on them, and reads what both say.

#![allow(dead_code, reason = "each test program uses its own part")]

pub mod approx;
pub mod attach;
pub mod checks;
pub mod hazards;
pub mod invented;
pub mod memcached;
pub mod own_locks;
pub mod postgres;
pub mod stalls;
pub mod tmux;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use serde_json::Value;

pub const LOCKPROF: &str = env!("CARGO_BIN_EXE_lockprof");
pub const MS: u64 = 1_000_000;

/// A case has the cores to itself, so that "2 threads" means that both can run at once.
pub fn alone() -> impl Drop {
    static CORES: Mutex<()> = Mutex::new(());
    CORES.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures").join(name)
}

/// The number of the line of a fixture that contains `text`.
pub fn line_of(name: &str, text: &str) -> u64 {
    let source = std::fs::read_to_string(fixture(name)).unwrap();
    source.lines().position(|line| line.contains(text)).expect(text) as u64 + 1
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Unless the result is dropped in time, ends the tests and names the command that has hung.
fn watch(command: &Command) -> Sender<()> {
    const PATIENCE: Duration = Duration::from_secs(900);
    let (message, (alive, ended)) = (format!("{command:?} has hung\n"), mpsc::channel());
    std::thread::spawn(move || {
        if ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            // `eprint!` would be captured, and lost at the exit.
            _ = std::io::stderr().write_all(message.as_bytes());
            std::process::exit(1);
        }
    });
    alive
}

pub fn run(command: &mut Command) -> Ran {
    let _watch = watch(command);
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes| String::from_utf8(bytes).expect("output is UTF-8");
    Ran { status: status.code(), stdout: text(stdout), stderr: text(stderr) }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self.stdout
    }

    /// Asserts that it printed nothing but one line of error, which contains `words`.
    #[track_caller]
    pub fn fails(self, status: i32, words: &str) {
        assert_eq!((self.status, &*self.stdout), (Some(status), ""), "{self:#?}");
        assert!(self.stderr.lines().count() == 1 && self.stderr.contains(words), "{self:#?}");
    }
}

/// A directory of a test's own, in which every command runs.
pub struct Bench(tempfile::TempDir);

impl Bench {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the fixture `source` built as `./app`.
    pub fn with(source: &str) -> Self {
        let bench = Self::new();
        bench.build(source, "app", &[]);
        bench
    }

    /// With `./app` built and recorded.
    pub fn recorded(source: &str) -> (Self, Truth) {
        let bench = Self::with(source);
        let truth = bench.record(&["--", "./app"]);
        (bench, truth)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(self.0.path()).env_remove("COLUMNS");
        command
    }

    pub fn run(&self, program: &str, arguments: &[&str]) -> Ran {
        run(&mut self.command(program, arguments))
    }

    /// Builds as a release would be built: optimised, and without frame pointers.
    pub fn build(&self, source: &str, name: &str, flags: &[&str]) {
        let native = ["-O2", "-g", "-fomit-frame-pointer", "-pthread", "-Wall", "-Wextra"];
        let (compiler, standard) = match source.rsplit('.').next() {
            Some("rs") => ("rustc", &["-O", "-g", "--edition=2024"][..]),
            Some("cpp") => ("c++", &native[..]),
            _ => ("cc", &native[..]),
        };
        run(self.command(compiler, standard).arg(fixture(source)).args(["-o", name]).args(flags))
            .ok();
    }

    /// Copies `compiler`'s `library` as `copy`, a name of the same length, and makes `./two.so` need that instead.
    /// Python's packages carry such private copies.
    pub fn copy_library(&self, compiler: &str, library: &str, copy: &str) {
        let original = self.run(compiler, &[&format!("-print-file-name={library}")]).ok();
        let name = format!("{library}\0").into_bytes();
        for (from, to) in [(original.trim().into(), copy), (self.path("two.so"), "two.so")] {
            let mut bytes = std::fs::read(from).unwrap();
            while let Some(at) = bytes.windows(name.len()).position(|part| part == name) {
                bytes[at..at + library.len()].copy_from_slice(copy.as_bytes());
            }
            std::fs::write(self.path(to), bytes).unwrap();
        }
    }

    pub fn lockprof(&self, arguments: &[&str]) -> Ran {
        self.run(LOCKPROF, arguments)
    }

    #[track_caller]
    pub fn record(&self, arguments: &[&str]) -> Truth {
        Truth(self.lockprof(&[&["record"], arguments].concat()).ok())
    }

    #[track_caller]
    pub fn report(&self, arguments: &[&str]) -> String {
        self.lockprof(&[&["report"], arguments].concat()).ok()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        self.json_of(&[&["report", "--json"], arguments].concat())
    }

    #[track_caller]
    pub fn json_of(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.lockprof(arguments).ok()).unwrap()
    }

    #[track_caller]
    pub fn folded(&self, arguments: &[&str]) -> Stacks {
        let text = self.lockprof(&[&["export", "folded"], arguments].concat()).ok();
        let parse = |line: &str| {
            let (stack, ns) = line.rsplit_once(' ').unwrap();
            (stack.split(';').map(String::from).collect(), ns.parse().unwrap())
        };
        Stacks(text.lines().map(parse).collect())
    }

    /// The stacks of blame, having checked that the books balance.
    #[track_caller]
    pub fn blame(&self) -> Stacks {
        let blame = self.folded(&[]);
        for metric in ["wait", "cause"] {
            assert_eq!(blame.total(), self.folded(&["--metric", metric]).total(), "{metric}");
        }
        blame
    }
}

/// What a fixture printed: lines of `METRIC CONTEXT VALUE`.
#[derive(Debug)]
pub struct Truth(pub String);

impl Truth {
    pub fn by_context(&self, metric: &str) -> BTreeMap<&str, u64> {
        let mut sums = BTreeMap::new();
        for words in self.0.lines().map(|line| line.split(' ').collect::<Vec<_>>()) {
            if words[0] == metric {
                *sums.entry(words[1]).or_default() += words[2].parse::<u64>().unwrap();
            }
        }
        sums
    }

    pub fn of(&self, metric: &str, context: &str) -> u64 {
        self.by_context(metric)[context]
    }

    pub fn total(&self, metric: &str) -> u64 {
        self.by_context(metric).values().sum()
    }
}

/// Folded stacks, root first.
#[derive(Debug)]
pub struct Stacks(pub Vec<(Vec<String>, u64)>);

impl Stacks {
    pub fn sum(&self, wanted: impl Fn(&[String]) -> bool) -> u64 {
        self.0.iter().filter(|(frames, _)| wanted(frames)).map(|(_, ns)| ns).sum()
    }

    pub fn total(&self) -> u64 {
        self.sum(|_| true)
    }

    pub fn under(&self, function: &str) -> u64 {
        self.sum(|frames| frames.iter().any(|frame| frame == function))
    }

    pub fn heaviest(&self) -> &[String] {
        &self.0.iter().max_by_key(|(_, ns)| ns).unwrap().0
    }

    /// Asserts that each holder in the fixture's log has its blame, to within 5%.
    #[track_caller]
    pub fn assert_blames(&self, truth: &Truth, holders: &[&str]) {
        for holder in holders {
            assert_near(self.under(holder), truth.of("blame", holder), 5.0, &(holder, self));
        }
    }
}

#[track_caller]
pub fn assert_near(measured: u64, truth: u64, percent: f64, about: &impl std::fmt::Debug) {
    let error = 100.0 * measured.abs_diff(truth) as f64 / truth as f64;
    assert!(error <= percent, "{measured} is {error:.1}% from the truth, {truth}: {about:?}");
}

#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    assert!(
        (0..6000).any(|_| is_so() || {
            std::thread::sleep(Duration::from_millis(10));
            false
        }),
        "it never happened"
    );
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a whole number"))
}

/// The one element of `list` whose `key` is text that contains `part`.
#[track_caller]
pub fn find<'a>(list: &'a Value, key: &str, part: &str) -> &'a Value {
    let all = list.as_array().unwrap().iter();
    let found: Vec<_> = all.filter(|one| one[key].as_str().unwrap().contains(part)).collect();
    assert_eq!(found.len(), 1, "{part} in {list:#}");
    found[0]
}

pub fn svg_texts(svg: &str, tag: &str) -> Vec<String> {
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(svg, options).unwrap();
    let nodes = document.descendants().filter(|node| node.has_tag_name(tag));
    nodes.map(|node| node.text().unwrap_or_default().into()).collect()
}
