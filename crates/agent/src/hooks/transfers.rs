//! Input and output, which are risks of the section that has them. These calls are neither
//! timed nor changed, and nothing of the agent is on the stack while they run.

use super::entry;
use crate::arch::Caller;
use crate::waits::risks;

macro_rules! transfers {
    ($($name:ident)*) => { $(observing_hook!($name, in_section observe);)* };
}

// `_FORTIFY_SOURCE` turns a call into the form that ends in `_chk`.
transfers! {
    read readv pread pread64 preadv preadv64 preadv2 preadv64v2
    __read_chk __pread_chk __pread64_chk
    write writev pwrite pwrite64 pwritev pwritev64 pwritev2 pwritev64v2
    sendfile sendfile64 splice copy_file_range fsync fdatasync sync_file_range msync
    recv recvfrom recvmsg recvmmsg __recv_chk __recvfrom_chk send sendto sendmsg sendmmsg
    fread fread_unlocked fgets fgets_unlocked getline getdelim __getdelim
    __fread_chk __fread_unlocked_chk __fgets_chk __fgets_unlocked_chk
    fwrite fwrite_unlocked fputs fputs_unlocked puts fflush fflush_unlocked
    printf vprintf fprintf vfprintf dprintf vdprintf syslog vsyslog
    __printf_chk __vprintf_chk __fprintf_chk __vfprintf_chk __dprintf_chk __vdprintf_chk
    __syslog_chk __vsyslog_chk
    poll __poll_chk select epoll_wait
}

extern "C" fn observe(caller: Caller, next: &entry::Next, _: &[usize; 6]) -> u64 {
    risks::note_transfer(caller);
    next.address()
}
