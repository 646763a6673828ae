//! The real functions that the hooks interpose.

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

use libc::{
    clockid_t, pid_t, posix_spawn_file_actions_t, posix_spawnattr_t, pthread_attr_t,
    pthread_cond_t, pthread_mutex_t, pthread_mutexattr_t, pthread_spinlock_t, pthread_t,
    sighandler_t, sigset_t, timespec,
};

use super::loader;

/// A null-terminated array of C strings.
pub type Strings = *const *const c_char;

/// `linked` is the function's address in a static program.
#[cold]
fn look_up(slot: &AtomicPtr<c_void>, linked: usize, name: &CStr) {
    let address = choose(linked, || loader::real_function(name));
    // Relaxed: racing threads store the same address of code that is already loaded.
    slot.store(address as *mut c_void, Ordering::Relaxed);
}

macro_rules! real {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(
            pub mod $name {
                use super::*;
                pub static ADDRESS: AtomicPtr<c_void> = AtomicPtr::new(first_call as *mut c_void);

                pub fn resolve() {
                    let linked = weak_address!(concat!("__real_", stringify!($name)));
                    look_up(&ADDRESS, linked, const { c_name(concat!(stringify!($name), "\0")) });
                }

                /// Hooks can run before the agent's constructor.
                unsafe extern "C" fn first_call($($argument: $type),*) -> $result {
                    resolve();
                    // SAFETY: the same call, to the function that it was meant for.
                    unsafe { super::$name($($argument),*) }
                }
            }

            /// # Safety
            /// As for the C function.
            #[inline(always)]
            pub unsafe fn $name($($argument: $type),*) -> $result {
                type Function = unsafe extern "C" fn($($type),*) -> $result;
                let address = $name::ADDRESS.load(Ordering::Relaxed);
                // SAFETY: every supported glibc has this symbol, with this signature.
                unsafe { std::mem::transmute::<*mut c_void, Function>(address)($($argument),*) }
            }
        )*

        /// Resolves everything now, so that no later call has to.
        pub fn resolve_all() {
            $($name::resolve();)*
        }
    };
}

type Mutex = *mut pthread_mutex_t;
type Spin = *mut pthread_spinlock_t;
type Condition = *mut pthread_cond_t;
type ReadWrite = *mut libc::pthread_rwlock_t;
type Semaphore = *mut libc::sem_t;
type Deadline = *const timespec;

real! {
    fn pthread_mutex_init(mutex: Mutex, attributes: *const pthread_mutexattr_t) -> c_int;
    fn pthread_mutex_destroy(mutex: Mutex) -> c_int;
    fn pthread_mutex_lock(mutex: Mutex) -> c_int;
    fn pthread_mutex_trylock(mutex: Mutex) -> c_int;
    fn pthread_mutex_timedlock(mutex: Mutex, deadline: Deadline) -> c_int;
    fn pthread_mutex_clocklock(mutex: Mutex, clock: clockid_t, deadline: Deadline) -> c_int;
    fn pthread_mutex_unlock(mutex: Mutex) -> c_int;
    fn mtx_init(mutex: Mutex, kind: c_int) -> c_int;

    fn pthread_rwlock_init(lock: ReadWrite, attributes: *const libc::pthread_rwlockattr_t) -> c_int;
    fn pthread_rwlock_destroy(lock: ReadWrite) -> c_int;
    fn pthread_rwlock_rdlock(lock: ReadWrite) -> c_int;
    fn pthread_rwlock_tryrdlock(lock: ReadWrite) -> c_int;
    fn pthread_rwlock_timedrdlock(lock: ReadWrite, deadline: Deadline) -> c_int;
    fn pthread_rwlock_clockrdlock(lock: ReadWrite, clock: clockid_t, deadline: Deadline) -> c_int;
    fn pthread_rwlock_wrlock(lock: ReadWrite) -> c_int;
    fn pthread_rwlock_trywrlock(lock: ReadWrite) -> c_int;
    fn pthread_rwlock_timedwrlock(lock: ReadWrite, deadline: Deadline) -> c_int;
    fn pthread_rwlock_clockwrlock(lock: ReadWrite, clock: clockid_t, deadline: Deadline) -> c_int;
    fn pthread_rwlock_unlock(lock: ReadWrite) -> c_int;

    fn pthread_spin_init(lock: Spin, shared: c_int) -> c_int;
    fn pthread_spin_destroy(lock: Spin) -> c_int;
    fn pthread_spin_lock(lock: Spin) -> c_int;
    fn pthread_spin_trylock(lock: Spin) -> c_int;
    fn pthread_spin_unlock(lock: Spin) -> c_int;

    fn pthread_cond_init(
        condition: Condition, attributes: *const libc::pthread_condattr_t
    ) -> c_int;
    fn pthread_cond_destroy(condition: Condition) -> c_int;
    fn pthread_cond_wait(condition: Condition, mutex: Mutex) -> c_int;
    fn pthread_cond_timedwait(
        condition: Condition, mutex: Mutex, deadline: Deadline
    ) -> c_int;
    fn pthread_cond_clockwait(
        condition: Condition, mutex: Mutex, clock: clockid_t, deadline: Deadline
    ) -> c_int;
    fn pthread_cond_signal(condition: Condition) -> c_int;
    fn pthread_cond_broadcast(condition: Condition) -> c_int;

    fn pthread_barrier_wait(barrier: *mut libc::pthread_barrier_t) -> c_int;
    fn sem_wait(semaphore: Semaphore) -> c_int;
    fn sem_trywait(semaphore: Semaphore) -> c_int;
    fn sem_timedwait(semaphore: Semaphore, deadline: Deadline) -> c_int;
    fn sem_clockwait(semaphore: Semaphore, clock: clockid_t, deadline: Deadline) -> c_int;
    fn sem_post(semaphore: Semaphore) -> c_int;
    fn semop(set: c_int, operations: *mut libc::sembuf, count: usize) -> c_int;
    fn semtimedop(set: c_int, operations: *mut libc::sembuf, count: usize, limit: *const timespec) -> c_int;

    fn flock(descriptor: c_int, operation: c_int) -> c_int;
    fn fcntl(descriptor: c_int, command: c_int, argument: usize) -> c_int;
    fn fcntl64(descriptor: c_int, command: c_int, argument: usize) -> c_int;
    fn lockf(descriptor: c_int, command: c_int, length: libc::off_t) -> c_int;
    fn lockf64(descriptor: c_int, command: c_int, length: libc::off_t) -> c_int;

    fn sleep(seconds: c_uint) -> c_uint;
    fn usleep(microseconds: c_uint) -> c_int;
    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn thrd_sleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int;
    fn sched_yield() -> c_int;

    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long;

    fn thrd_create(thread: *mut pthread_t, routine: usize, argument: *mut c_void) -> c_int;
    fn pthread_create(
        thread: *mut pthread_t, attributes: *const pthread_attr_t, routine: usize,
        argument: *mut c_void
    ) -> c_int;

    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int;
    fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> c_int;
    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t;
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t;
    fn sigset(number: c_int, handler: sighandler_t) -> sighandler_t;
    fn pthread_kill(thread: pthread_t, number: c_int) -> c_int;
    fn tgkill(pid: pid_t, tid: pid_t, number: c_int) -> c_int;
    fn pthread_sigmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int;
    fn sigprocmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int;

    fn execve(path: *const c_char, arguments: Strings, environment: Strings) -> c_int;
    fn execvpe(name: *const c_char, arguments: Strings, environment: Strings) -> c_int;
    fn posix_spawn(
        pid: *mut pid_t, path: *const c_char, actions: *const posix_spawn_file_actions_t,
        attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings
    ) -> c_int;
    fn posix_spawnp(
        pid: *mut pid_t, name: *const c_char, actions: *const posix_spawn_file_actions_t,
        attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings
    ) -> c_int;
    fn pidfd_spawn(
        descriptor: *mut c_int, path: *const c_char, actions: *const posix_spawn_file_actions_t,
        attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings
    ) -> c_int;
    fn pidfd_spawnp(
        descriptor: *mut c_int, name: *const c_char, actions: *const posix_spawn_file_actions_t,
        attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings
    ) -> c_int;

    fn dlclose(handle: *mut c_void) -> c_int;
}

/// A function's address in a static program or, if `linked` is zero, the one that `search` finds.
pub fn choose(linked: usize, search: impl FnOnce() -> Option<u64>) -> u64 {
    /// Stands in for a function that no library has.
    extern "C" fn missing() -> c_int {
        libc::ENOSYS
    }
    let linked = Some(linked as u64).filter(|&address| address != 0);
    linked.or_else(search).unwrap_or(missing as *const () as u64)
}

/// A C string from a name that is known at compile time.
pub const fn c_name(with_zero: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(with_zero.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("the name must end in its only zero"),
    }
}
