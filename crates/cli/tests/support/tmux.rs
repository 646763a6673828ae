//! A shell in a terminal of the test's own.

use std::time::{Duration, Instant};

use super::{Bench, LOCKPROF, run};

/// Dropping this closes the terminal.
pub struct Tmux<'a>(&'a Bench);

impl<'a> Tmux<'a> {
    /// 80 by 24, in the bench's directory, which is also `TMPDIR`. `lockprof` is on the path.
    pub fn start(bench: &'a Bench) -> Self {
        std::os::unix::fs::symlink(LOCKPROF, bench.path("lockprof")).unwrap();
        let (tmux, here) = (Self(bench), bench.path("").display().to_string());
        let shell = format!(
            "env -u NO_COLOR PS1='ready$ ' HISTFILE= TMPDIR={here} PATH={here}:\"$PATH\" bash --norc"
        );
        tmux.command(&["new-session", "-d", "-x", "80", "-y", "24", &shell]);
        tmux.wait_for(&["ready$"]);
        tmux
    }

    #[track_caller]
    pub fn command(&self, arguments: &[&str]) -> String {
        let own = ["-u", "-f", "/dev/null", "-S", "tmux.socket"];
        run(self.0.command("tmux", &own).args(arguments).env("LC_ALL", "C.UTF-8")).ok()
    }

    pub fn press(&self, key: &str) {
        self.command(&["send-keys", key]);
    }

    pub fn enter(&self, line: &str) {
        self.command(&["send-keys", "-l", line]);
        self.press("Enter");
    }

    pub fn resize(&self, columns: u32, rows: u32) {
        self.command(&["resize-window", "-x", &columns.to_string(), "-y", &rows.to_string()]);
    }

    /// One of tmux's variables for the pane.
    pub fn ask(&self, name: &str) -> String {
        self.command(&["display-message", "-p", &format!("#{{{name}}}")]).trim().into()
    }

    /// Returns the first screen that `is_wanted`. Lines that the terminal has wrapped are joined.
    #[track_caller]
    pub fn wait_until(&self, is_wanted: impl Fn(&str) -> bool) -> String {
        let since = Instant::now();
        loop {
            let screen = self.command(&["capture-pane", "-p", "-J"]);
            if is_wanted(&screen) {
                return screen;
            }
            assert!(since.elapsed() < Duration::from_secs(60), "the screen stayed as:\n{screen}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Waits for a screen that has all of `parts`, in that order.
    #[track_caller]
    pub fn wait_for(&self, parts: &[&str]) -> String {
        self.wait_until(|screen| {
            parts.iter().try_fold(screen, |rest, part| Some(rest.split_once(part)?.1)).is_some()
        })
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("tmux", &["-S", "tmux.socket", "kill-server"]).output();
    }
}
