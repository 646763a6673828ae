//! Starting other programs: keeps the agent in their environment, and notes those it cannot enter.

use std::ffi::{CStr, c_char, c_int};

use libc::{posix_spawn_file_actions_t, posix_spawnattr_t};
use lockprof_profile::live::{Obstacle, Outsider};

use super::entry;
use super::environment::Environment;
use crate::os::real::{self, Strings};
use crate::os::session::{self, Session};
use crate::os::{self, loader, recorder_socket, target};
use crate::sampling;

unsafe extern "C" {
    static mut environ: Strings;
}

#[derive(Clone, Copy)]
enum Program {
    Path(*const c_char),
    /// To be looked up in `PATH`.
    Name(*const c_char),
}

/// Whether a program that this process starts could load the agent and get the live tables.
fn is_in_reach(session: &Session) -> bool {
    // SAFETY: always safe to call.
    let is_one_user =
        || unsafe { libc::getuid() == libc::geteuid() && libc::getgid() == libc::getegid() };
    loader::agent_path().is_none_or(|agent| os::may_access(agent, libc::R_OK))
        && (os::may_access(session.path, libc::R_OK | libc::W_OK)
            || is_one_user() && recorder_socket::ask_for_tables(session.path).is_some())
}

fn note_obstacle(session: &Session, path: &CStr) -> Option<Obstacle> {
    let out_of_reach = || {
        (os::may_access(path, libc::X_OK) && !is_in_reach(session)).then_some(Obstacle::OutOfReach)
    };
    let obstacle = target::obstacle(path).or_else(out_of_reach)?;
    session.log().push_with(&[path.to_bytes()], |new: &Outsider| obstacle.store(&new.obstacle));
    Some(obstacle)
}

/// The stack may be small. A program with a longer path is passed over, which only costs a warning.
#[inline(never)]
fn search_and_note(session: &Session, name: &CStr) -> Option<Obstacle> {
    note_obstacle(session, target::search(name, &mut [0; 512])?)
}

/// # Safety
/// The program's name is null or a string, and `environment` is null or an environment.
unsafe fn launch(
    program: Program,
    environment: Strings,
    start: impl FnOnce(Strings) -> c_int,
) -> c_int {
    let start = |environment| sampling::with_program_mask(|| start(environment));
    let Some(session) = session::current() else { return start(environment) };
    // SAFETY: the caller's promise.
    unsafe {
        let obstacle = match program {
            Program::Path(text) | Program::Name(text) if text.is_null() => None,
            Program::Path(path) => note_obstacle(session, CStr::from_ptr(path)),
            Program::Name(name) => search_and_note(session, CStr::from_ptr(name)),
        };
        let Some(agent) = loader::agent_path() else { return start(environment) };
        // Another kind of loader would complain of the agent or fail on it. A static program
        // ignores it, and may start programs that we can enter.
        let wanted = matches!(obstacle, None | Some(Obstacle::Static | Obstacle::OtherAgent));
        Environment::new(environment).run(agent, wanted.then_some(session.path), start)
    }
}

hook! {
    fn execve(path: *const c_char, arguments: Strings, given: Strings) -> c_int {
        // SAFETY: the program's own call.
        unsafe { launch(Program::Path(path), given, |changed| real::execve(path, arguments, changed)) }
    }
}

hook! {
    fn execvpe(name: *const c_char, arguments: Strings, given: Strings) -> c_int {
        // SAFETY: the program's own call.
        unsafe { launch(Program::Name(name), given, |changed| real::execvpe(name, arguments, changed)) }
    }
}

hook! {
    fn execv(path: *const c_char, arguments: Strings) -> c_int {
        // SAFETY: this is how POSIX defines it.
        unsafe { execve(path, arguments, environ) }
    }
}

hook! {
    fn execvp(name: *const c_char, arguments: Strings) -> c_int {
        // SAFETY: this is how POSIX defines it.
        unsafe { execvpe(name, arguments, environ) }
    }
}

unsafe extern "C" fn execv_with_trailing_environment(path: *const c_char, list: Strings) -> c_int {
    // SAFETY: in a call of `execle`, the environment follows the null that ends the arguments.
    unsafe {
        let count = (0..).take_while(|&index| !(*list.add(index)).is_null()).count();
        execve(path, list, (*list.add(count + 1)).cast())
    }
}

variadic_hook!(execl => execv);
variadic_hook!(execlp => execvp);
variadic_hook!(execle => execv_with_trailing_environment);

macro_rules! spawn_hook {
    ($name:ident, $program:path) => {
        hook! {
            fn $name(
                child: *mut c_int,
                file: *const c_char,
                actions: *const posix_spawn_file_actions_t,
                attributes: *const posix_spawnattr_t,
                arguments: Strings,
                given: Strings
            ) -> c_int {
                // SAFETY: the program's own call.
                unsafe {
                    launch($program(file), given, |changed| {
                        real::$name(child, file, actions, attributes, arguments, changed)
                    })
                }
            }
        }
    };
}

spawn_hook!(posix_spawn, Program::Path);
spawn_hook!(posix_spawnp, Program::Name);
// These give a descriptor for the child in place of its id.
spawn_hook!(pidfd_spawn, Program::Path);
spawn_hook!(pidfd_spawnp, Program::Name);
