//! The environment of a program that is about to be started.
//!
//! This runs between `vfork` and `exec`, so it builds on the stack and leaves nothing behind.

use std::ffi::{CStr, c_char};

use lockprof_profile::live::PATH_VARIABLE;

use crate::os;
use crate::os::real::Strings;

const PRELOAD: &[u8] = b"LD_PRELOAD";
/// How many variables, and how many bytes for each of our own two, fit on a signal handler's stack.
const SMALL: (usize, usize) = (128, 256);
/// The same for the smallest stack of a thread.
const MEDIUM: (usize, usize) = (384, 512);
/// A larger environment is passed on as it is.
const LARGE: (usize, usize) = (1024, 2048);

/// A null-terminated array of `NAME=value` strings, or null for none.
#[derive(Clone, Copy)]
pub struct Environment(Strings);

fn value_of<'a>(variable: &'a CStr, name: &[u8]) -> Option<&'a [u8]> {
    variable.to_bytes().strip_prefix(name)?.strip_prefix(b"=")
}

impl Environment {
    /// # Safety
    /// The array and its strings stay valid while the result is in use.
    pub unsafe fn new(variables: Strings) -> Self {
        Self(variables)
    }

    fn variables<'a>(self) -> impl Iterator<Item = &'a CStr> {
        // SAFETY: the promise made to `new`. Nothing is read past the null.
        (0..).map_while(move |index| unsafe {
            let variable = *self.0.as_ref().map(|_| self.0.add(index))?;
            variable.as_ref().map(|first| CStr::from_ptr(first))
        })
    }

    /// The loader takes the last of several definitions.
    fn get<'a>(self, name: &[u8]) -> Option<&'a [u8]> {
        self.variables().filter_map(|variable| value_of(variable, name)).last()
    }

    fn preloads<'a>(self) -> impl Iterator<Item = &'a [u8]> {
        let list = self.get(PRELOAD).unwrap_or_default();
        list.split(|byte| b": ".contains(byte)).filter(|library| !library.is_empty())
    }

    /// Calls `start` with this environment, changed if need be. With `live`, it preloads `agent`
    /// and names those live tables. Without, it does not preload `agent`.
    pub fn run<T>(self, agent: &CStr, live: Option<&CStr>, start: impl FnOnce(Strings) -> T) -> T {
        let preloaded = self.preloads().any(|library| library == agent.to_bytes());
        let named = self.get(PATH_VARIABLE.to_bytes()).is_some();
        let longest = (self.get(PRELOAD).map_or(0, <[u8]>::len) + agent.count_bytes())
            .max(live.map_or(0, CStr::count_bytes));
        // The slack is for our two variables and the null, and for a name and its punctuation.
        let fits =
            |(variables, bytes)| self.variables().count() + 3 <= variables && longest + 32 <= bytes;
        let agent = agent.to_bytes();
        match live {
            Some(_) if preloaded && named => start(self.0),
            None if !preloaded => start(self.0),
            _ if fits(SMALL) => {
                self.run_changed::<{ SMALL.0 }, { SMALL.1 }, _>(agent, live, named, start)
            }
            _ if fits(MEDIUM) => {
                self.run_changed::<{ MEDIUM.0 }, { MEDIUM.1 }, _>(agent, live, named, start)
            }
            _ => self.run_changed::<{ LARGE.0 }, { LARGE.1 }, _>(agent, live, named, start),
        }
    }

    #[inline(never)]
    fn run_changed<const VARIABLES: usize, const BYTES: usize, T>(
        self,
        agent: &[u8],
        live: Option<&CStr>,
        named: bool,
        start: impl FnOnce(Strings) -> T,
    ) -> T {
        let (mut preload, mut name) = ([0; BYTES], [0; BYTES]);
        let mut variables = [std::ptr::null::<c_char>(); VARIABLES];
        let mut fill = || {
            let libraries = self.preloads().filter(|&library| library != agent);
            let list = libraries.chain(live.map(|_| agent)).flat_map(|one| [b":", one]).skip(1);
            let preload = os::join(&mut preload, [PRELOAD, b"="].into_iter().chain(list))?;
            let name = match live.filter(|_| !named) {
                Some(live) => {
                    os::join(&mut name, [PATH_VARIABLE.to_bytes(), b"=", live.to_bytes()])
                }
                None => None,
            };
            let kept = self.variables().filter(|variable| value_of(variable, PRELOAD).is_none());
            for (index, variable) in kept.chain([preload]).chain(name).enumerate() {
                *variables[..VARIABLES - 1].get_mut(index)? = variable.as_ptr();
            }
            Some(())
        };
        let filled = fill().is_some();
        start(if filled { variables.as_ptr() } else { self.0 })
    }
}
