//! Debian's PostgreSQL, as a cluster in a test's own directory that listens on a Unix socket.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use super::{Bench, LOCKPROF, eventually, run};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Cluster<'a> {
    bench: &'a Bench,
    programs: PathBuf,
    server: Option<Child>,
}

impl<'a> Cluster<'a> {
    /// With pgbench's tables at a scale of 1.
    pub fn new(bench: &'a Bench) -> Self {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed");
        let programs = versions.map(|one| one.unwrap().path().join("bin")).max().unwrap();
        std::fs::set_permissions(bench.path(""), PermissionsExt::from_mode(0o1777)).unwrap();
        // The build directory may be closed to another user.
        std::fs::copy(LOCKPROF, bench.path("lockprof")).unwrap();
        let mut cluster = Self { bench, programs, server: None };
        cluster.run(&["initdb", "--no-sync", "--auth=trust", "--username=bench", "data"]);
        cluster.start(&[]);
        cluster.run(&["pgbench", "--initialize", "--scale=1"]);
        cluster.stop();
        cluster
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = self.bench.command(words[0], &words[1..]);
        command.env("PATH", format!("{}:/usr/bin:/bin", self.programs.display()));
        command.env("PGHOST", self.bench.path("")).env("PGDATA", self.bench.path("data"));
        command.envs([("PGUSER", "bench"), ("PGDATABASE", "postgres"), ("LC_ALL", "C")]);
        if nix::unistd::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn run(&self, words: &[&str]) -> String {
        run(&mut self.command(words)).ok()
    }

    /// `prefix` goes before the server's command.
    pub fn start(&mut self, prefix: &[&str]) {
        let socket = self.bench.path("");
        let server = ["postgres", "-c", "listen_addresses=", "-k", socket.to_str().unwrap()];
        let mut command = self.command(&[prefix, &server].concat());
        self.server = Some(command.stderr(Stdio::null()).spawn().unwrap());
        eventually(|| run(&mut self.command(&["pg_isready"])).status == Some(0));
    }

    pub fn pid(&self) -> u32 {
        self.server.as_ref().unwrap().id()
    }

    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            run(&mut self.command(&["pg_ctl", "stop", "--mode=fast"]));
            server.wait().unwrap();
        }
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}
