//! Finding the definition that a hook interposes.

use std::ffi::CStr;

use super::dynamic::Symbol;
use super::{Dynamic, LinkMap};

/// The agent's own dynamic section. `None` if the agent is part of the executable.
pub fn agent() -> Option<Dynamic> {
    LinkMap::from_agent().next().filter(|own| !own.name().is_empty())?.dynamic()
}

/// The modules that the loader searches after the agent.
pub fn later_modules() -> impl Iterator<Item = &'static LinkMap> {
    LinkMap::from_agent().skip(1)
}

/// The definitions after the agent that a reference to `name` with this `version` could bind to.
pub fn definitions<'a>(
    name: &'a CStr,
    version: Option<&'a CStr>,
) -> impl Iterator<Item = Symbol> + 'a {
    let matches = move |symbol: &Symbol| match version {
        Some(_) if symbol.has_version() => symbol.version() == version,
        _ => !symbol.is_hidden(),
    };
    later_modules().filter_map(move |module| module.dynamic()?.definitions(name).find(matches))
}

/// As [`definitions`], for the version that the hook called `name` serves.
fn behind_hook(name: &CStr) -> impl Iterator<Item = Symbol> {
    definitions(name, agent().and_then(|own| own.definitions(name).next()?.version()))
}

/// Whether a definition that was found by a hook's version has the contract that the hook relies
/// on.
///
/// It does if it carries that version, as glibc's and libgomp's do, or if it wraps such a function.
/// Any other may be a library's own, with other arguments and results, or not a function at all.
pub fn is_standard(symbol: Symbol) -> bool {
    let module = symbol.module;
    let is_sanitizer = || module.export(c"__sanitizer_set_report_path").is_some();
    // No library has a use of its own for these names, and a wrapper has to look the original up.
    let is_wrapper = || {
        (symbol.name().to_bytes().starts_with(b"pthread_")
            || [c"sigaction", c"sigprocmask", c"sigaltstack"].contains(&symbol.name()))
            && module.symbols().any(|import| [c"dlsym", c"dlvsym"].contains(&import.name()))
    };
    symbol.is_function() && (symbol.has_version() || is_sanitizer() || is_wrapper())
}

/// Where a call that has reached the hook `name` would have gone without the agent.
pub fn next_function(name: &CStr) -> Option<u64> {
    behind_hook(name).find_map(Symbol::function)
}

/// The standard function `name`, for the agent to call.
pub fn real_function(name: &CStr) -> Option<u64> {
    behind_hook(name).find(|&symbol| is_standard(symbol))?.function()
}

#[test]
fn it_finds_what_dlsym_finds() {
    for name in [c"pthread_cond_wait", c"getpid", c"strlen", c"no_such_function"] {
        // SAFETY: the name is a string.
        let expected = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) } as u64;
        assert_eq!(real_function(name).unwrap_or(0), expected, "{name:?}");
    }
}
