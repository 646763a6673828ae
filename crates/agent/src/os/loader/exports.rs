//! Deciding which of the agent's exports take effect in this process.
//!
//! The agent's file exports each hook only under the versions that glibc or libgomp gives its
//! function, and never as the default. So no reference to a program's own function or variable of
//! the same name can bind to a hook. [`bind`] then looks at what each name means in this process:
//!
//! | the next definition of the name is | the hook |
//! |---|---|
//! | the standard function | also serves `dlsym` and references with no version |
//! | a library's own, under a version of its own | stays as it is |
//! | a library's own, with no version | is withdrawn, since all calls would have gone there |
//! | in a glibc that is too old for the agent | is withdrawn |
//!
//! The program's libraries are relocated before the agent, so [`bind`] also corrects the references
//! that the loader has bound already.

use std::ffi::CStr;

use super::dynamic::Symbol;
use super::lookup::{agent, definitions, is_standard, later_modules};
use super::{Dynamic, LinkMap};
use crate::os::linked;

/// Whether this glibc has what the agent needs. Every import is weak, so that the agent loads in an
/// older glibc too.
pub fn is_supported() -> bool {
    linked::is_linked() || weak_import!("_dl_find_object") != 0
}

/// The first definition after the agent that a reference to this hook's version could bind to.
fn next_definition(hook: Symbol) -> Option<Symbol> {
    definitions(hook.name(), hook.version()).next()
}

/// Whether a reference with no version would reach the standard function behind `hook`.
fn serves_every_reference(hook: Symbol) -> bool {
    let modules = next_definition(hook)
        .filter(|&next| is_standard(next))
        .zip(definitions(hook.name(), None).next());
    modules.is_some_and(|(standard, first)| standard.module.bias == first.module.bias)
}

fn hooks(agent: Dynamic) -> impl Iterator<Item = Symbol> {
    agent.symbols().filter(|symbol| symbol.is_function() && symbol.has_version())
}

/// Call once, while the loader relocates the agent and before any constructor runs.
pub fn bind() -> Option<()> {
    let (agent, image) = (agent()?, LinkMap::from_agent().next()?.image()?);
    bind_imports(agent);
    image.with_writable_tables(|| hooks(agent).for_each(|hook| adjust(agent, hook)))?;
    let own_code = image.extent()?;
    for module in LinkMap::all().filter(|module| module.bias != agent.bias).skip(1) {
        let Some((tables, image)) = module.dynamic().zip(module.image()) else { continue };
        for (place, symbol) in tables.references() {
            // SAFETY: the loader writes to this place, so it is mapped.
            let bound = unsafe { *place };
            let correct = match own_code.contains(&bound) {
                true => past_withdrawn_hook(agent, symbol.name()),
                false if !symbol.has_version() => hook_in_front_of(agent, symbol.name(), bound),
                false => None,
            };
            // SAFETY: the place was bound, so its module has been relocated. There is one thread.
            correct.and_then(|address| unsafe { image.overwrite(place, address) });
        }
    }
    Some(())
}

/// The program may have its own `getenv` or `sysconf`. The agent's calls must go to glibc's.
fn bind_imports(agent: Dynamic) -> Option<()> {
    let mut modules = later_modules().filter_map(LinkMap::dynamic);
    let glibc = modules.find(|module| module.library_name() == Some(c"libc.so.6"))?;
    for (place, symbol) in agent.references().filter(|(_, symbol)| !symbol.is_defined()) {
        // SAFETY: the loader write-protects these places only after it has relocated the agent.
        glibc.export(symbol.name()).inspect(|&address| unsafe { *place = address });
    }
    Some(())
}

fn adjust(agent: Dynamic, hook: Symbol) {
    // A name can have only one default. libgomp gives a reference with no version its oldest locks,
    // which have another layout.
    let may_be_default = || {
        agent.definitions(hook.name()).all(Symbol::is_hidden)
            && !hook.name().to_bytes().starts_with(b"omp_")
    };
    // SAFETY: `bind` has made the tables writable, and there is one thread.
    unsafe {
        if !is_supported() || next_definition(hook).is_some_and(|next| !is_standard(next)) {
            hook.withdraw();
        } else if may_be_default() && serves_every_reference(hook) {
            hook.make_default();
        }
    }
}

fn past_withdrawn_hook(agent: Dynamic, name: &CStr) -> Option<u64> {
    let mut withdrawn = agent.definitions(name).filter(|hook| hook.is_withdrawn());
    withdrawn.find_map(next_definition)?.function()
}

/// The hook for a reference with no version, if that was `bound` to the function behind the hook.
fn hook_in_front_of(agent: Dynamic, name: &CStr, bound: u64) -> Option<u64> {
    // C++ libraries have very many such references, with long names, and no hook is C++.
    let hook = (!name.to_bytes().starts_with(b"_Z"))
        .then(|| agent.definitions(name).find(|hook| !hook.is_hidden()))??;
    let mut versions = next_definition(hook)?.module.definitions(name);
    versions.any(|version| version.function() == Some(bound)).then(|| hook.function())?
}

/// A library that has its own version of a POSIX lock function, and that function's name.
pub fn replaced_lock_function() -> Option<(&'static CStr, &'static CStr)> {
    let is_lock_function = |name: &CStr| {
        let prefixes =
            ["pthread_mutex_", "pthread_spin_", "pthread_rwlock_", "pthread_cond_", "sem_"];
        prefixes.iter().any(|prefix| name.to_bytes().starts_with(prefix.as_bytes()))
    };
    let name =
        hooks(agent()?).find(|hook| hook.is_withdrawn() && is_lock_function(hook.name()))?.name();
    let owner = definitions(name, None).next()?.module.bias;
    Some((later_modules().find(|module| module.bias == owner)?.name(), name))
}
