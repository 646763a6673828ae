//! Handing the live tables to descendants that have given up root, and so cannot open them.

use std::fs::File;
use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::sys::socket::{ControlMessage, MsgFlags, getsockopt, sendmsg, sockopt};
use nix::unistd::geteuid;

use crate::processes::parent;

/// Longer than any real chain of parents. Reused ids could make a loop.
const GENERATIONS: usize = 1024;

pub struct TableSocket(UnixListener, PathBuf);

impl TableSocket {
    /// Without this socket, the agent warns of each program that it cannot follow.
    pub fn new(live: &Path) -> Option<Self> {
        let name = live.file_name().filter(|_| geteuid().is_root())?;
        let address = SocketAddr::from_abstract_name(name.as_bytes()).ok()?;
        Some(Self(UnixListener::bind_addr(&address).ok()?, live.into()))
    }

    /// Answers until the recorder exits. Call it once the program has started: a first thread makes
    /// glibc take over a signal whose state the program must inherit.
    pub fn serve(self) {
        let Self(listener, live) = self;
        let serve =
            move || listener.incoming().flatten().for_each(|caller| _ = answer(&caller, &live));
        let _ = std::thread::Builder::new().spawn(serve);
    }
}

fn answer(caller: &UnixStream, live: &Path) -> Option<usize> {
    let pid = getsockopt(caller, sockopt::PeerCredentials).ok()?.pid() as u32;
    let mut ancestors = std::iter::successors(parent(pid), |&pid| parent(pid)).take(GENERATIONS);
    ancestors.find(|&ancestor| ancestor == std::process::id())?;
    // Opened afresh, so that the lock which the agent takes on it is the agent's own.
    let file = File::options().read(true).write(true).open(live).ok()?;
    let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
    sendmsg::<()>(caller.as_raw_fd(), &[IoSlice::new(&[0])], &rights, flags, None).ok()
}
