//! Starting a program that waits to be attached to, and recording it from outside.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStdout, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Bench, LOCKPROF, Truth, alone, eventually};

/// Ends its process when it is dropped.
struct Owned(Child);

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A program that has printed its first line, and starts its work when its input ends.
pub struct Running(Owned, BufReader<ChildStdout>);

impl Running {
    pub fn start(bench: &Bench, words: &[&str]) -> Self {
        let mut command = bench.command(words[0], &words[1..]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut output, mut line) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        output.read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n");
        Self(Owned(child), output)
    }

    pub fn pid(&self) -> u32 {
        self.0.0.id()
    }

    pub fn release(&mut self) {
        self.0.0.stdin = None;
    }

    pub fn is_running(&mut self) -> bool {
        self.0.0.try_wait().unwrap().is_none()
    }

    /// Records all of its work, and returns its log.
    pub fn record(self, bench: &Bench) -> Truth {
        let pid = self.pid();
        self.record_process(bench, pid)
    }

    /// The same, by attaching to `pid`, which ends when the program does.
    pub fn record_process(mut self, bench: &Bench, pid: u32) -> Truth {
        let (recorder, mut log) = (Recorder::attach(bench, pid, &[]), String::new());
        self.release();
        self.1.read_to_string(&mut log).unwrap();
        assert!(self.0.0.wait().unwrap().success());
        recorder.wait();
        Truth(log)
    }
}

pub struct Recorder(Owned);

impl Recorder {
    /// Returns once its observer has started.
    pub fn attach(bench: &Bench, pid: u32, options: &[&str]) -> Self {
        let mut command =
            bench.command(LOCKPROF, &[&["record", "-p", &pid.to_string()], options].concat());
        // A test may have been started with interrupts ignored.
        // SAFETY: this is a plain system call.
        unsafe {
            std::os::unix::process::CommandExt::pre_exec(&mut command, || {
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            });
        }
        let recorder = Self(Owned(command.spawn().unwrap()));
        eventually(|| recorder.links("task", "comm").any(|name| name == "observer\n"));
        recorder
    }

    pub fn pid(&self) -> u32 {
        self.0.0.id()
    }

    /// For each entry of one of its directories in `/proc`, the text of `file` there, or else the link's target.
    fn links(&self, directory: &str, file: &str) -> impl Iterator<Item = String> {
        let entries = fs::read_dir(format!("/proc/{}/{directory}", self.pid())).unwrap().flatten();
        entries.filter_map(move |entry| match file {
            "" => Some(entry.path().read_link().ok()?.to_string_lossy().into()),
            _ => fs::read_to_string(entry.path().join(file)).ok(),
        })
    }

    pub fn perf_events(&self) -> usize {
        self.links("fd", "").filter(|target| target.contains("perf_event")).count()
    }

    /// Ends the recording as Ctrl-C does.
    pub fn interrupt(self) {
        kill(Pid::from_raw(self.pid() as i32), Signal::SIGINT).unwrap();
        self.wait();
    }

    fn wait(mut self) {
        assert!(self.0.0.wait().unwrap().success());
    }

    pub fn kill(self) {}
}

/// Checks the total of the waiting to 10%, and the share of `long_holder` to 5 points. A sampled figure has a
/// random error of 2 or 3 points, so the median of up to three runs decides.
pub fn check_accuracy(bench: &Bench, about: &str, mut record: impl FnMut() -> Truth) {
    let (_alone, mut runs) = (alone(), Vec::new());
    let is_good = |&&(total, share): &&(f64, f64)| total.abs() <= 10.0 && share.abs() <= 5.0;
    while runs.len() < 3 && (runs.is_empty() || !runs.iter().all(|errors| is_good(&errors))) {
        let (truth, blame) = (record(), bench.blame());
        let [long, short] = ["long_holder", "short_holder"].map(|name| blame.under(name) as f64);
        let true_share = truth.of("blame", "long_holder") as f64 / truth.total("blame") as f64;
        runs.push((
            100.0 * (blame.total() as f64 / truth.total("wait") as f64 - 1.0),
            100.0 * (long / (long + short) - true_share),
        ));
        println!("{about}: total and share are off by {:.1?}", runs.last().unwrap());
    }
    assert!(
        2 * runs.iter().filter(is_good).count() > runs.len(),
        "{about}: {runs:.1?} {:?}",
        bench.blame()
    );
}
