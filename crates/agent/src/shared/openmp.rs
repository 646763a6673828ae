//! Finding the OpenMP runtime that a hook interposes.
//!
//! `dlsym` cannot do this. A plug-in may bring a runtime that is not in the global scope, two
//! plug-ins may bring one each, and a parallel region in a constructor runs while the loader is
//! locked. So this reads the modules' own symbol tables. A runtime that the program started with
//! serves every caller. Among runtimes that were loaded later, a lock belongs to the one that its
//! caller's other calls go to, or else to the one that it was linked against. A barrier belongs to
//! the one that has the thread in a parallel region.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use crate::os::linked;
use crate::os::loader::{self, Identity, Image};

macro_rules! functions {
    ($($variant:ident = $prefix:literal $name:ident,)*) => {
        #[derive(Clone, Copy)]
        pub enum Function { $($variant,)* }

        const NAMES: &[&str] = &[$(concat!(stringify!($name), "\0"),)*];

        /// The functions' addresses in a static program, or zeros.
        fn linked_addresses() -> Addresses {
            [$(weak_address!(concat!($prefix, stringify!($name))),)*]
        }
    };
}

// In a static program, the real functions behind the hooks have the prefix `__real_`.
functions! {
    CriticalStart = "__real_" GOMP_critical_start,
    CriticalEnd = "__real_" GOMP_critical_end,
    NamedStart = "__real_" GOMP_critical_name_start,
    NamedEnd = "__real_" GOMP_critical_name_end,
    Barrier = "__real_" GOMP_barrier,
    BarrierCancel = "__real_" GOMP_barrier_cancel,
    Set = "__real_" omp_set_lock,
    Unset = "__real_" omp_unset_lock,
    Test = "__real_" omp_test_lock,
    SetNest = "__real_" omp_set_nest_lock,
    UnsetNest = "__real_" omp_unset_nest_lock,
    TestNest = "__real_" omp_test_nest_lock,
    LlvmCritical = "__real_" __kmpc_critical,
    LlvmCriticalWithHint = "__real_" __kmpc_critical_with_hint,
    LlvmCriticalEnd = "__real_" __kmpc_end_critical,
    LlvmBarrier = "__real_" __kmpc_barrier,
    Level = "" omp_get_level,
    TeamSize = "" omp_get_num_threads,
    ThreadNumber = "" omp_get_thread_num,
}

type Addresses = [usize; NAMES.len()];

/// In the order of loading. Entries are never freed.
static LIBRARIES: AtomicPtr<Library> = AtomicPtr::new(std::ptr::null_mut());
/// How many modules the process started with, and how many it had loaded at the last search.
/// `Relaxed`: the first is set before there are threads, and a stale second only repeats a search.
static FIRST_MODULES: AtomicUsize = AtomicUsize::new(0);
static SEARCHED: AtomicU64 = AtomicU64::new(0);

/// A module that defines some of the functions.
struct Library {
    next: AtomicPtr<Library>,
    addresses: Addresses,
    /// One of those addresses, and the module that it was in. `None` if the module cannot be
    /// unloaded.
    anchor: Option<(u64, Identity)>,
}

impl Library {
    fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: entries are never freed. Acquire pairs with the Release in `append`.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Acquire).as_ref() };
        std::iter::successors(follow(&LIBRARIES), move |library| follow(&library.next))
    }

    fn runtime(&'static self) -> Runtime {
        Runtime(&self.addresses)
    }

    fn is_needed_by(&self, caller: u64) -> bool {
        let tables = |address| loader::image(address)?.dynamic();
        let name = self.anchor.and_then(|(address, _)| tables(address)?.library_name());
        tables(caller).is_some_and(|caller| caller.needed_libraries().any(|one| Some(one) == name))
    }

    fn contains(&self, address: u64) -> bool {
        self.anchor.is_some_and(|(_, module)| loader::identity(address) == Some(module))
    }

    /// Whether the loader has bound any of the OpenMP functions that `caller`'s module imports to this library.
    fn is_bound_in(&self, caller: u64) -> bool {
        let mut references = loader::image(caller)
            .and_then(Image::dynamic)
            .into_iter()
            .flat_map(|all| all.references());
        references.any(|(place, symbol)| {
            let is_openmp = |prefix: &&[u8]| symbol.name().to_bytes().starts_with(prefix);
            // SAFETY: the place is an aligned word of a module that is running.
            [&b"__kmpc_"[..], b"GOMP_", b"omp_"].iter().any(is_openmp)
                && self.contains(unsafe { AtomicU64::from_ptr(place) }.load(Relaxed))
        })
    }

    fn is_loaded(&self) -> bool {
        self.anchor.is_none_or(|(address, module)| loader::identity(address) == Some(module))
    }

    fn append(addresses: Addresses, is_permanent: bool) -> Option<()> {
        let address = *addresses.iter().find(|&&address| address != 0)? as u64;
        if Self::all().any(|known| known.addresses == addresses && known.is_loaded()) {
            return None;
        }
        let anchor = if is_permanent { None } else { Some((address, loader::identity(address)?)) };
        let new = Box::into_raw(Box::new(Self { next: AtomicPtr::default(), addresses, anchor }));
        let attach = |link: &AtomicPtr<Self>| {
            link.compare_exchange(std::ptr::null_mut(), new, Release, Relaxed).is_ok()
        };
        // Losing a race at the end of the list means that there is a new end.
        while !(attach(&LIBRARIES) || Self::all().any(|library| attach(&library.next))) {}
        Some(())
    }
}

/// Calls `visit` with each module in the order of loading, until it returns false.
fn each_module<F: FnMut(&libc::dl_phdr_info) -> bool>(mut visit: F) {
    unsafe extern "C" fn call<F: FnMut(&libc::dl_phdr_info) -> bool>(
        module: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: these are the loader's description and the closure below.
        unsafe { (!(*visit.cast::<F>())(&*module)).into() }
    }
    // SAFETY: the closure outlives the call. The lock that this takes is not held over
    // constructors.
    unsafe { libc::dl_iterate_phdr(Some(call::<F>), (&raw mut visit).cast()) };
}

pub fn note_first_modules() {
    each_module(|_| FIRST_MODULES.fetch_add(1, Relaxed) < usize::MAX);
}

#[cold]
fn search() {
    if Library::all().next().is_none() && Library::append(linked_addresses(), true).is_some() {
        return;
    }
    let (mut index, mut loaded) = (0, 0);
    each_module(|module| {
        loaded = module.dlpi_adds;
        if loaded == SEARCHED.load(Relaxed) {
            return false;
        }
        // SAFETY: the loader keeps the module loaded meanwhile.
        let image = unsafe { Image::described(module) };
        if image.extent().is_some_and(|extent| !extent.contains(&(search as *const () as u64))) {
            let name = |index: usize| CStr::from_bytes_with_nul(NAMES[index].as_bytes()).ok();
            let addresses = std::array::from_fn(|at| {
                name(at).and_then(|name| image.dynamic()?.export(name)).unwrap_or(0) as usize
            });
            Library::append(addresses, index < FIRST_MODULES.load(Relaxed));
        }
        index += 1;
        true
    });
    SEARCHED.store(loaded, Relaxed);
}

/// The runtimes that a thread has used recently. It starts as zero bytes.
struct Recent {
    /// The last module to call, and the runtime that it was linked against.
    caller: Cell<Identity>,
    callers: Cell<Option<&'static Library>>,
    /// The runtimes whose unnamed critical sections the thread is in, innermost first. Each runtime
    /// has its own such section, and the call that leaves one may be a tail call from anywhere.
    entered: Cell<[Option<Runtime>; 4]>,
}

thread_variable!(Recent, "lockprof_openmp");

#[derive(Clone, Copy)]
pub struct Runtime(&'static Addresses);

impl Runtime {
    /// The runtime whose `function` is meant by the call that returns to `caller`.
    #[inline]
    pub fn with(function: Function, caller: u64) -> Self {
        let permanent =
            Library::all().find(|one| one.anchor.is_none() && one.runtime().has(function));
        let library = permanent.or_else(|| Self::choose(function, caller));
        library.map_or(Self(&[0; _]), Library::runtime)
    }

    fn choose(function: Function, caller: u64) -> Option<&'static Library> {
        let is_usable =
            |library: &&'static Library| library.runtime().has(function) && library.is_loaded();
        let (recent, module) = (Recent::get(), loader::identity(caller));
        let remembered =
            recent.callers.get().filter(is_usable).filter(|_| module == Some(recent.caller.get()));
        let callers = remembered.or_else(|| {
            search();
            let usable = || Library::all().filter(is_usable);
            let has_choice = usable().nth(1).is_some();
            let found = (usable()
                .find(|one| !has_choice || one.anchor.is_none() || one.contains(caller)))
            .or_else(|| usable().find(|one| one.is_bound_in(caller)))
            .or_else(|| usable().find(|one| one.is_needed_by(caller)));
            module.inspect(|&module| recent.caller.set(module));
            recent.callers.set(found);
            found
        });
        // SAFETY: it takes no argument.
        let level = |library: &'static Library| unsafe {
            library.runtime().call(Function::Level, std::ptr::null_mut())
        };
        let in_region = || {
            callers.into_iter().chain(Library::all().filter(is_usable)).find(|&one| level(one) > 0)
        };
        let likely = match function {
            // Any call starts an idle LLVM runtime, which aborts if another is running.
            _ if callers.is_some_and(|one| one.contains(caller)) => callers,
            Function::LlvmCritical
            | Function::LlvmCriticalWithHint
            | Function::LlvmCriticalEnd
            | Function::LlvmBarrier => callers,
            Function::Barrier | Function::BarrierCancel => in_region().or(callers),
            _ => callers.or_else(in_region),
        };
        likely.or_else(|| Library::all().find(is_usable))
    }

    pub fn enter_unnamed(self) {
        Recent::get().entered.update(|[a, b, c, _]| [Some(self), a, b, c]);
    }

    pub fn leave_unnamed() -> Option<Self> {
        let [innermost, a, b, c] = Recent::get().entered.get();
        Recent::get().entered.set([a, b, c, None]);
        innermost
    }

    /// An address that is this runtime's alone.
    pub fn address(self) -> *const c_void {
        self.0.as_ptr().cast()
    }

    pub fn has(self, function: Function) -> bool {
        self.0[function as usize] != 0
    }

    /// Returns zero if there is no such function, and an arbitrary value if the function returns
    /// `void`.
    ///
    /// # Safety
    /// `argument` is right for `function`, if that takes one.
    pub unsafe fn call(self, function: Function, argument: *mut c_void) -> c_int {
        // SAFETY: the caller's promise.
        unsafe { self.call_with(function, [argument as usize, 0, 0, 0]) }
    }

    /// # Safety
    /// As for [`Self::call`].
    pub unsafe fn call_with(self, function: Function, [a, b, c, d]: [usize; 4]) -> c_int {
        type Callable = Option<unsafe extern "C" fn(usize, usize, usize, usize) -> c_int>;
        // SAFETY: the caller's promise; in this calling convention a spare argument does no harm.
        unsafe {
            std::mem::transmute::<usize, Callable>(self.0[function as usize])
                .map_or(0, |it| it(a, b, c, d))
        }
    }
}

/// Whether a thread that is at a barrier and executing at `address` has left to run a task.
pub fn is_task(address: u64) -> bool {
    let barriers = || Library::all().map(|library| library.addresses[Function::Barrier as usize]);
    if linked::is_linked() {
        // The linker puts the program's own code before its libraries'.
        let start = linked_addresses().into_iter().filter(|&function| function != 0).min();
        return start.is_some_and(|start| address < start as u64);
    }
    let module = loader::identity(address);
    let is_beside = |code: usize| code != 0 && loader::identity(code as u64) == module;
    !barriers().chain([is_task as *const () as usize]).any(is_beside)
}
