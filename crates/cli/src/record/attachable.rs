//! Checking that a process can be recorded from outside, and saying what to do if it cannot.

use std::ffi::OsString;
use std::fs;
use std::io::{ErrorKind, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use nix::unistd::{Uid, User, geteuid};
use procfs::process::{Process, StatFlags, Status};

use crate::processes;
use crate::text::cause;

const YAMA: &str = "/proc/sys/kernel/yama/ptrace_scope";

/// One process, and not a later one that has the same id.
pub struct Attachable {
    pub pid: u32,
    /// In ticks since boot.
    started: u64,
    pub command: Vec<OsString>,
    /// A thread of it that is alive. The process's own files are empty once its first thread has ended.
    task: PathBuf,
}

/// What has become of a process.
#[derive(PartialEq)]
pub enum Fate {
    Running,
    Ended,
    /// It has ended, and another process has its id.
    Replaced,
}

/// What the kernel lets the user do, as far as that is known.
#[derive(Default)]
struct Rights {
    /// The name of the process's user, if that is not ours.
    other_user: Option<String>,
    is_dumpable: bool,
    yama: u8,
    is_root: bool,
}

fn refusal(pid: u32, rights: &Rights) -> String {
    let as_root = format!("run `sudo lockprof record -p {pid}`");
    match rights {
        Rights { yama: 3, .. } => format!(
            "kernel.yama.ptrace_scope is 3, which forbids reading process {pid} until the next boot; start the program with `lockprof record --`"
        ),
        Rights { is_root: true, .. } => format!(
            "even root may not read process {pid} here; give lockprof CAP_SYS_PTRACE (`--cap-add SYS_PTRACE` in a container), or check the security module's policy"
        ),
        Rights { other_user: Some(user), .. } => {
            format!("process {pid} belongs to the user {user}; {as_root}")
        }
        Rights { is_dumpable: false, .. } => format!(
            "process {pid} is not dumpable, as after a change of user or under setuid, so only root may read it; {as_root}"
        ),
        Rights { yama: scope @ 1.., .. } => format!(
            "Yama (kernel.yama.ptrace_scope is {scope}) does not let you read process {pid}; {as_root} or \
             `sudo sysctl kernel.yama.ptrace_scope=0`, or start the program with `lockprof record --`"
        ),
        _ => format!(
            "the system does not let you read process {pid}, which may have capabilities or be in a sandbox; {as_root}"
        ),
    }
}

impl Attachable {
    pub fn find(pid: u32) -> Result<Self> {
        let gone = || {
            anyhow!(
                "there is no process {pid}; it may have ended, and `pgrep -a NAME` lists the ids in use"
            )
        };
        let process = Process::new(pid as i32).map_err(|_| gone())?;
        let (stat, status) = process.stat().ok().zip(processes::status(pid)).ok_or_else(gone)?;
        if status.tgid as u32 != pid {
            bail!(
                "{pid} is a thread of process {0}; give -p {0}, and choose the thread with `lockprof report --thread`",
                status.tgid
            );
        }
        if pid == std::process::id() {
            bail!(
                "process {pid} is this lockprof; the process that had that id has ended, and `pgrep -a NAME` lists the ids in use"
            );
        }
        if stat.flags().is_ok_and(|flags| flags.contains(StatFlags::PF_KTHREAD)) {
            bail!(
                "process {pid} ({}) is a thread of the kernel; `perf lock` profiles the kernel's locks",
                stat.comm
            );
        }
        if !processes::is_running(pid) {
            bail!(
                "process {pid} has ended, and its parent has not yet waited for it; `pgrep -a NAME` lists the ids in use"
            );
        }
        let task = PathBuf::from(format!("/proc/{pid}/task/{}", processes::live_thread(pid)));
        let line = fs::read(task.join("cmdline")).unwrap_or_default();
        let words = line
            .split(|&byte| byte == 0)
            .map(<[u8]>::trim_ascii_end)
            .filter(|word| !word.is_empty());
        let mut command = Vec::from_iter(words.map(|word| OsString::from_vec(word.into())));
        command.extend(command.is_empty().then(|| stat.comm.into()));
        let found = Self { pid, started: stat.starttime, command, task };
        found.check_access(&status)?;
        Ok(found)
    }

    fn check_access(&self, status: &Status) -> Result<()> {
        let pid = self.pid;
        match fs::read(self.task.join("syscall")) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let (own, owner) = (geteuid(), Uid::from_raw(status.euid));
                let name = || {
                    User::from_uid(owner).ok().flatten().map_or(owner.to_string(), |user| user.name)
                };
                let rights = Rights {
                    other_user: (owner != own).then(name),
                    // The files of a process that is not dumpable belong to root.
                    is_dumpable: self
                        .task
                        .join("mem")
                        .metadata()
                        .is_ok_and(|file| file.uid() == status.euid),
                    yama: fs::read_to_string(YAMA)
                        .ok()
                        .and_then(|text| text.trim().parse().ok())
                        .unwrap_or(0),
                    is_root: own.is_root(),
                };
                bail!(refusal(pid, &rights));
            }
            Err(error) if self.fate() == Fate::Running => {
                bail!("cannot read the system calls of process {pid} from /proc: {}", cause(&error))
            }
            _ => {}
        }
        let mut start = [0; 5];
        if fs::File::open(self.executable())
            .and_then(|mut file| file.read_exact(&mut start))
            .is_ok()
            && start == *b"\x7fELF\x01"
        {
            bail!(
                "process {pid} is a 32-bit program, so it cannot be recorded; build it for x86-64"
            );
        }
        match self.fate() {
            Fate::Running => Ok(()),
            Fate::Ended => {
                bail!("process {pid} has just ended; `pgrep -a NAME` lists the ids in use")
            }
            Fate::Replaced => bail!(
                "process {pid} has just ended, and another has its id; `pgrep -a NAME` lists the ids in use"
            ),
        }
    }

    pub fn executable(&self) -> PathBuf {
        self.task.join("exe")
    }

    pub fn fate(&self) -> Fate {
        match Process::new(self.pid as i32).and_then(|process| process.stat()) {
            Ok(stat) if stat.starttime != self.started => Fate::Replaced,
            Ok(stat) if stat.num_threads > 1 || !matches!(stat.state, 'Z' | 'X') => Fate::Running,
            _ => Fate::Ended,
        }
    }
}

#[test]
fn each_refusal_has_its_cause_and_a_next_step() {
    let own = || Rights { is_dumpable: true, ..Rights::default() };
    for (rights, cause, step) in [
        (
            Rights { other_user: Some("postgres".into()), yama: 1, ..own() },
            "the user postgres",
            "sudo lockprof record -p 7",
        ),
        (Rights { yama: 1, ..own() }, "ptrace_scope is 1", "sysctl kernel.yama.ptrace_scope=0"),
        (Rights { yama: 3, is_root: true, ..own() }, "ptrace_scope is 3", "lockprof record --"),
        (Rights::default(), "not dumpable", "sudo"),
        (Rights { is_root: true, ..own() }, "even root", "CAP_SYS_PTRACE"),
    ] {
        let message = refusal(7, &rights);
        assert!(message.contains(cause) && message.contains(step), "{message}");
    }
}

#[test]
fn a_process_with_the_same_id_and_another_start_has_replaced_the_first() {
    let mut child = std::process::Command::new("sleep").arg("600").spawn().unwrap();
    let found = Attachable::find(child.id()).unwrap();
    let earlier = Attachable {
        started: found.started - 1,
        command: Vec::new(),
        task: found.task.clone(),
        ..found
    };
    assert!(found.fate() == Fate::Running && earlier.fate() == Fate::Replaced);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(found.fate() == Fate::Ended);
}
