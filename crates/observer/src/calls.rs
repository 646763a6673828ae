//! What kind of waiting each system call stands for.

use std::os::unix::ffi::OsStringExt;

use lockprof_profile::live::SleepKind;
use rustc_hash::FxHashSet;

use crate::arch;
use crate::task::{Asleep, Task};

/// Past this many, files go by the word "file", so that memory does not grow with their number.
const MAX_FILE_NAMES: usize = 256;

/// What a call's first argument is.
#[derive(Clone, Copy, PartialEq)]
enum Object {
    Descriptor,
    Word,
    Unnamed,
}

#[expect(non_upper_case_globals, reason = "the names are libc's")]
fn classify(number: i64, arguments: [u64; 6]) -> (&'static str, SleepKind, Object) {
    use {Object::*, SleepKind::*, libc::*};
    if let Some((name, modern, arguments)) = arch::modern_call(number, arguments) {
        let (_, kind, object) = classify(modern, arguments);
        return (name, kind, object);
    }
    let [first, second, ..] = arguments;
    match number {
        SYS_futex => ("futex", MayBeLock, Word),
        SYS_futex_waitv => ("futex_waitv", MayBeLock, Unnamed),
        SYS_semop | SYS_semtimedop => ("semop", MayBeLock, Unnamed),
        SYS_flock => ("flock", MayBeLock, Descriptor),
        SYS_fcntl if [F_SETLKW, F_OFD_SETLKW].contains(&(second as i32)) => {
            ("fcntl lock", MayBeLock, Descriptor)
        }
        // These wait for the kernel's own lock on the address space.
        SYS_mmap | SYS_munmap | SYS_mremap | SYS_brk | SYS_mprotect | SYS_madvise => {
            ("memory map", MayBeLock, Unnamed)
        }

        SYS_nanosleep | SYS_clock_nanosleep | SYS_restart_syscall => ("sleep", Sleep, Unnamed),
        SYS_rt_sigsuspend | SYS_rt_sigtimedwait => ("signal wait", Sleep, Unnamed),
        SYS_ppoll => ("poll", if second == 0 { Sleep } else { Io }, Unnamed),
        SYS_pselect6 => ("select", if first as i32 == 0 { Sleep } else { Io }, Unnamed),

        SYS_read | SYS_readv | SYS_pread64 | SYS_preadv | SYS_preadv2 | SYS_getdents64 => {
            ("read", Io, Descriptor)
        }
        SYS_write | SYS_writev | SYS_pwrite64 | SYS_pwritev | SYS_pwritev2 => {
            ("write", Io, Descriptor)
        }
        SYS_sendfile | SYS_splice | SYS_copy_file_range => ("copy", Io, Descriptor),
        SYS_fsync | SYS_fdatasync | SYS_sync_file_range | SYS_syncfs => ("fsync", Io, Descriptor),
        SYS_ftruncate | SYS_fallocate => ("resize", Io, Descriptor),
        SYS_ioctl => ("ioctl", Io, Descriptor),
        SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg => ("recv", Io, Unnamed),
        SYS_sendto | SYS_sendmsg | SYS_sendmmsg => ("send", Io, Unnamed),
        SYS_accept | SYS_accept4 => ("accept", Io, Unnamed),
        SYS_connect => ("connect", Io, Unnamed),
        SYS_epoll_pwait | SYS_epoll_pwait2 => ("epoll_wait", Io, Unnamed),
        SYS_io_getevents | SYS_io_submit | SYS_io_uring_enter => ("asynchronous I/O", Io, Unnamed),
        SYS_msgrcv | SYS_msgsnd | SYS_mq_timedreceive | SYS_mq_timedsend => {
            ("message queue", Io, Unnamed)
        }
        SYS_openat | SYS_openat2 => ("open", Io, Unnamed),
        SYS_close | SYS_msync | SYS_sync | SYS_statx | SYS_newfstatat | SYS_renameat2
        | SYS_unlinkat | SYS_mkdirat => ("file system", Io, Unnamed),

        SYS_wait4 | SYS_waitid | SYS_clone | SYS_clone3 => ("child", Other, Unnamed),
        _ => ("system call", Other, Unnamed),
    }
}

/// Whether a futex wait is that of `pthread_join`, which expects the id of the thread that it awaits.
fn is_join(task: &Task, [_, operation, value, ..]: [u64; 6]) -> bool {
    const MAX_ID: u64 = 1 << 22;
    // In a container, threads know each other by other ids than ours.
    let namespace = |directory: &str| std::fs::read_link(format!("{directory}ns/pid")).ok();
    operation as i32 & libc::FUTEX_PRIVATE_FLAG == 0
        && value as u32 > 2
        && (std::fs::exists(Task::new(task.pid, value as u32).path("")).unwrap_or(false)
            || value < MAX_ID && namespace(&task.path("")) != namespace("/proc/self/"))
}

#[derive(Default)]
pub struct Calls {
    file_names: FxHashSet<Vec<u8>>,
}

impl Calls {
    /// The kind of sleep, a label for it, and the address of its futex word. `None` for a thread that has ended.
    pub fn describe(
        &mut self,
        task: &Task,
        at: Asleep,
    ) -> Option<(SleepKind, Vec<u8>, Option<u64>)> {
        let Some((number, arguments)) = at.call else {
            return match task.state()? {
                'T' | 't' => Some((SleepKind::Other, b"stopped".into(), None)),
                'Z' | 'X' | 'R' => None,
                _ => Some((SleepKind::Io, b"page fault".into(), None)),
            };
        };
        let (name, kind, object) = classify(number, arguments);
        Some(match object {
            Object::Word if is_join(task, arguments) => (SleepKind::Other, b"join".into(), None),
            Object::Word => (kind, name.into(), Some(arguments[0])),
            Object::Descriptor => {
                (kind, [name.as_bytes(), &self.file_name(task, arguments[0])?].join(&b' '), None)
            }
            Object::Unnamed => (kind, name.into(), None),
        })
    }

    fn file_name(&mut self, task: &Task, descriptor: u64) -> Option<Vec<u8>> {
        // Another thread may have closed it meanwhile.
        let link = std::fs::read_link(task.path(&format!("fd/{}", descriptor as i32)))
            .unwrap_or("file".into());
        let mut name = link.into_os_string().into_vec();
        if !name.starts_with(b"/") {
            // Such as `pipe:[123]` and `anon_inode:[eventfd]`.
            let kind = name.strip_prefix(b"anon_inode:").unwrap_or(&name);
            name = kind.split(|byte| b":[]".contains(byte)).find(|part| !part.is_empty())?.into();
        }
        if self.file_names.len() < MAX_FILE_NAMES {
            self.file_names.insert(name.clone());
        }
        Some(if self.file_names.contains(&name) { name } else { b"file".into() })
    }
}
