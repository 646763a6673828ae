//! Input, output and sleep, which are risks of the section that has them. These calls are neither
//! timed nor changed, and nothing of the agent is on the stack while they run.

use nix::errno::Errno;

use crate::arch::Caller;
use crate::real::Next;
use crate::risks;

macro_rules! transfers {
    ($($name:ident)*) => {
        #[allow(non_upper_case_globals, reason = "they have their functions' names")]
        mod next {
            use super::Next;

            $(pub static $name: Next = Next::new(concat!(stringify!($name), "\0"), || {
                weak_address!(concat!("__real_", stringify!($name)))
            });)*
        }

        $(observing_hook!($name, next::$name);)*

        pub fn resolve_all() {
            [$(&next::$name),*].into_iter().for_each(Next::resolve);
        }
    };
}

transfers! {
    read readv pread pread64 recv recvfrom recvmsg
    write writev pwrite pwrite64 send sendto sendmsg fsync fdatasync
    fread fgets fwrite fputs puts fflush printf fprintf vfprintf
    __printf_chk __fprintf_chk __vfprintf_chk
    poll select epoll_wait sleep usleep nanosleep clock_nanosleep
}

pub extern "C" fn observe(caller: Caller, next: &Next) {
    if !next.is_resolved() {
        let errno = Errno::last_raw();
        next.resolve();
        Errno::set_raw(errno);
    }
    risks::note_transfer(caller);
}
