//! Finding the OpenMP runtime that a hook stands in front of.
//!
//! `dlsym` will not do. A plug-in may bring a runtime that is not in the global scope, two plug-ins
//! may bring one each, and a parallel region in a constructor runs while the loader is locked. So
//! this reads the modules' own symbol tables. A runtime that the program started with serves every
//! caller. Of later ones, the right one is that which has the calling thread in a parallel region;
//! outside of any, they all behave alike.

use std::ffi::{CStr, c_int, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};

use crate::unwind::{self, Image};
use crate::{linked, process};

macro_rules! functions {
    ($($variant:ident = $prefix:literal $name:ident,)*) => {
        #[derive(Clone, Copy)]
        pub enum Function { $($variant,)* }

        const NAMES: &[&str] = &[$(concat!(stringify!($name), "\0"),)*];

        /// Those in a static program, or zeros.
        fn linked_addresses() -> Addresses {
            [$(weak_address!(concat!($prefix, stringify!($name))),)*]
        }
    };
}

// In a static program, those that are hooked go by a prefix.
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
    /// One of those, and the module that it was in. `None` if that cannot be unloaded.
    anchor: Option<(u64, unwind::Identity)>,
}

impl Library {
    fn all() -> impl Iterator<Item = &'static Self> {
        // SAFETY: entries are never freed. Acquire pairs with the Release in `append`.
        let follow = |link: &AtomicPtr<Self>| unsafe { link.load(Acquire).as_ref() };
        std::iter::successors(follow(&LIBRARIES), move |library| follow(&library.next))
    }

    fn is_loaded(&self) -> bool {
        self.anchor.is_none_or(|(address, module)| unwind::identity(address) == Some(module))
    }

    fn append(addresses: Addresses, is_permanent: bool) -> Option<()> {
        let address = *addresses.iter().find(|&&address| address != 0)? as u64;
        if Self::all().any(|known| known.addresses == addresses && known.is_loaded()) {
            return None;
        }
        let anchor = if is_permanent { None } else { Some((address, unwind::identity(address)?)) };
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
    // SAFETY: the closure outlives the call. The lock that this takes is not held over constructors.
    unsafe { libc::dl_iterate_phdr(Some(call::<F>), (&raw mut visit).cast()) };
}

pub fn note_first_modules() {
    each_module(|_| FIRST_MODULES.fetch_add(1, Relaxed) < usize::MAX);
}

#[cold]
fn search() {
    process::start();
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
                name(at).and_then(|name| image.export(name)).unwrap_or(0) as usize
            });
            Library::append(addresses, index < FIRST_MODULES.load(Relaxed));
        }
        index += 1;
        true
    });
    SEARCHED.store(loaded, Relaxed);
}

#[derive(Clone, Copy)]
pub struct Runtime(&'static Addresses);

impl Runtime {
    /// The runtime whose `function` the calling thread meant.
    #[inline]
    pub fn with(function: Function) -> Self {
        let candidates = || {
            let defining = Library::all().filter(move |one| Self(&one.addresses).has(function));
            defining.filter(|library| library.is_loaded())
        };
        // SAFETY: it takes no argument.
        let is_in_region = |one: &'static Library| unsafe {
            Self(&one.addresses).call(Function::Level, std::ptr::null_mut()) > 0
        };
        let certain =
            || candidates().find(|library| library.anchor.is_none() || is_in_region(library));
        let library = certain().or_else(|| {
            search();
            certain().or_else(|| candidates().next())
        });
        Self(library.map_or(&[0; _], |library| &library.addresses))
    }

    pub fn has(self, function: Function) -> bool {
        self.0[function as usize] != 0
    }

    /// Returns zero if there is no such function, and nonsense if it returns nothing.
    ///
    /// # Safety
    /// `argument` is right for `function`, if that takes one.
    pub unsafe fn call(self, function: Function, argument: *mut c_void) -> c_int {
        type Callable = Option<unsafe extern "C" fn(*mut c_void) -> c_int>;
        // SAFETY: the caller's promise; in this calling convention a spare argument does no harm.
        unsafe {
            std::mem::transmute::<usize, Callable>(self.0[function as usize])
                .map_or(0, |it| it(argument))
        }
    }
}

/// Whether a thread that is at a barrier and executing at `address` has left to run a task.
pub fn is_task(address: u64) -> bool {
    let module = unwind::identity(address);
    let is_beside = |code: usize| code != 0 && unwind::identity(code as u64) == module;
    !linked::is_linked()
        && !is_beside(is_task as *const () as usize)
        && !Library::all().any(|library| is_beside(library.addresses[Function::Barrier as usize]))
}
