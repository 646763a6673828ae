//! Asking the recorder process for the live tables, in a program that runs as another user.
//!
//! Only the tables' owner can open their file. A recorder process that runs as root also hands a
//! descriptor for it to its descendants, through an abstract socket that has the file's name.

use std::ffi::{CStr, c_int};
use std::mem::zeroed;

use nix::errno::Errno;

use super::{File, syscall};

/// A recorder process that has been stopped must not hold the program up for long.
const TIMEOUT: libc::timespec = libc::timespec { tv_sec: 2, tv_nsec: 0 };

/// A control message with one descriptor.
#[repr(C)]
struct DescriptorMessage {
    header: libc::cmsghdr,
    descriptor: c_int,
}

fn connect(path: &CStr) -> Option<File> {
    let name = path.to_bytes().rsplit(|&byte| byte == b'/').next()?;
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: zero is valid for these structures, and each pointer goes with its size.
    unsafe {
        let (mut address, mut peer) = (zeroed::<libc::sockaddr_un>(), zeroed::<libc::ucred>());
        address.sun_family = libc::AF_UNIX as _;
        let place = address.sun_path.get_mut(1..=name.len())?;
        place.iter_mut().zip(name).for_each(|(to, &from)| *to = from as _);
        let socket = File(syscall!(SYS_socket, libc::AF_UNIX, kind).ok()? as c_int);
        let length = size_of::<libc::sa_family_t>() + 1 + name.len();
        syscall!(SYS_connect, socket.0, &raw const address, length).ok()?;

        // Once the recorder process has gone, anyone may bind its socket's name.
        let mut size = size_of_val(&peer) as libc::socklen_t;
        let (level, option) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
        syscall!(SYS_getsockopt, socket.0, level, option, &raw mut peer, &raw mut size).ok()?;
        (peer.uid == 0).then_some(socket)
    }
}

pub fn ask_for_tables(path: &CStr) -> Option<File> {
    let socket = connect(path)?;
    let mut ready = libc::pollfd { fd: socket.0, events: libc::POLLIN, revents: 0 };
    let mut left = TIMEOUT;
    let mut byte = 0u8;
    let mut data = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: as above.
    unsafe {
        while syscall!(SYS_ppoll, &raw mut ready, 1, &raw mut left) == Err(Errno::EINTR) {}
        let (mut message, mut rights) = (zeroed::<libc::msghdr>(), zeroed::<DescriptorMessage>());
        (message.msg_iov, message.msg_iovlen) = (&raw mut data, 1);
        (message.msg_control, message.msg_controllen) =
            ((&raw mut rights).cast(), size_of::<DescriptorMessage>());
        syscall!(SYS_recvmsg, socket.0, &raw mut message, libc::MSG_CMSG_CLOEXEC).ok()?;
        (rights.header.cmsg_type == libc::SCM_RIGHTS).then(|| File(rights.descriptor))
    }
}
