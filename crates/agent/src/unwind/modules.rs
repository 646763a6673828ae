//! The modules of this process, learnt when an address in one is first met.
//!
//! glibc's `_dl_find_object` is lock-free and always current, so `dlopen` and `dlclose` need no
//! hooks. An entry here outlives its module, but is used only after the loader has confirmed that
//! the same file is at the same address. Each entry has its own unwinder, and so its own
//! generation in framehop's cache: a plug-in that replaces another inherits no rules.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use framehop::{ExplicitModuleSectionInfo, Unwinder as _};
use lockprof_profile::live::{self, Id, Log};

use super::elf::Image;
use super::{Unwinder, maps};
use crate::{HEAP, linked, sys};

/// Keeps framehop's 16-bit generations from wrapping.
const MAX_MODULES: usize = 16_384;

/// Lists that only grow, by a hash of the load bias.
static MODULES: [AtomicPtr<Module>; 256] = [const { AtomicPtr::new(std::ptr::null_mut()) }; _];
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// The public start of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: u64,
    name: *const c_char,
    dynamic: u64,
}

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct Found {
    flags: u64,
    start: u64,
    end: u64,
    link_map: &'static LinkMap,
    eh_frame: u64,
    reserved: [std::mem::MaybeUninit<u64>; 7],
}

unsafe extern "C" {
    fn _dl_find_object(address: *const c_void, result: *mut Found) -> c_int;
}

impl Found {
    fn at(address: u64) -> Option<Self> {
        let mut found = std::mem::MaybeUninit::uninit();
        // SAFETY: on success the loader has filled in every field that is not reserved.
        unsafe {
            (_dl_find_object(address as _, found.as_mut_ptr()) == 0).then(|| found.assume_init())
        }
    }

    fn name(&self) -> &'static CStr {
        // SAFETY: the loader's names end in a zero, and the module is in use, so it stays loaded.
        unsafe { CStr::from_ptr(self.link_map.name) }
    }

    fn image(&self) -> Option<Image> {
        let bias = self.link_map.bias;
        if self.name().is_empty() {
            return Some(Image::of_executable(bias));
        }
        // Of a module with gaps, the loader may give just the segment.
        let starts = [self.start, bias].into_iter().filter(|&start| sys::is_readable(start));
        // SAFETY: the page is readable and part of a loaded module.
        starts.filter_map(|start| unsafe { Image::at(start & !4095, bias) }).next()
    }
}

pub struct Module {
    next: *const Module,
    pub id: Id<live::Module>,
    pub bias: u64,
    pub is_agent: bool,
    pub unwinder: Unwinder,
    extent: Range<u64>,
    name: Box<CStr>,
    layout: (u64, u64),
    /// A copy, and where the original is if that is in the first page.
    build_id: (Box<[u8]>, Option<u64>),
}

impl Module {
    pub fn contains(&self, address: u64) -> bool {
        self.extent.contains(&address)
    }

    /// Whether it is the executable, which cannot be unloaded.
    pub fn is_program(&self) -> bool {
        self.name.is_empty()
    }

    fn is(&self, found: &Found) -> bool {
        let (id, original) = &self.build_id;
        // SAFETY: it is in the first page of the module just found, which holds its headers.
        let same_id =
            |at| unsafe { std::slice::from_raw_parts(at as *const u8, id.len()) == &**id };
        self.bias == found.link_map.bias
            && self.layout == (found.link_map.dynamic, found.eh_frame)
            && *self.name == *found.name()
            && original.filter(|_| found.start == self.extent.start).is_none_or(same_id)
    }
}

/// Tells a loaded module from the others, and from most that may come to replace it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(u64, u64);

/// That of the module which holds `address`.
pub fn identity(address: u64) -> Option<Identity> {
    Found::at(address).map(|found| Identity(found.link_map.dynamic, found.eh_frame))
}

/// The module that holds `address`, which must be in use.
pub fn image(address: u64) -> Option<Image> {
    Found::at(address)?.image()
}

/// The path by which the agent was preloaded.
pub fn agent_path() -> Option<&'static CStr> {
    Found::at(agent_path as *const () as u64)
        .map(|found| found.name())
        .filter(|name| !name.is_empty())
}

/// The module that holds `address`, and the address as that module's file gives it.
pub fn locate(address: u64, log: &mut Log) -> Option<(Id<live::Module>, u64)> {
    find(address, log).map(|module| (module.id, address.wrapping_sub(module.bias)))
}

pub fn find(address: u64, log: &mut Log) -> Option<&'static Module> {
    let found = Found::at(address)?;
    let list = &MODULES[(found.link_map.bias >> 12) as usize % 251];
    // SAFETY: modules are never freed. Acquire pairs with the Release below.
    let first = unsafe { list.load(Ordering::Acquire).as_ref() };
    // SAFETY: as above; `next` does not change once a module is listed.
    let mut listed = std::iter::successors(first, |module| unsafe { module.next.as_ref() });
    listed.find(|module| module.is(&found)).or_else(|| {
        // Two threads may both add a module. The recorder merges them.
        let module = Box::into_raw(learn(&found, log)?);
        // SAFETY: the module is ours alone until the exchange succeeds, and is never freed.
        unsafe {
            let _ = list.fetch_update(Ordering::Release, Ordering::Acquire, |first| {
                (*module).next = first;
                Some(module)
            });
            module.as_ref()
        }
    })
}

#[cold]
#[inline(never)]
fn learn(found: &Found, log: &mut Log) -> Option<Box<Module>> {
    // Relaxed: only a limit.
    if !HEAP.has_room() || COUNT.fetch_add(1, Ordering::Relaxed) >= MAX_MODULES {
        return None;
    }
    let image = found.image()?;
    let extent = image.extent()?;
    let build_id = image.build_id().filter(|id| id.len() <= 64).unwrap_or_default();

    let mut buffer = [0; _];
    let path = match found.name().to_bytes() {
        [b'/', ..] => found.name(),
        name => maps::path_of(image, name.is_empty(), &mut buffer).unwrap_or(found.name()),
    };
    let record = log.push_with(&[build_id, path.to_bytes()], |new: &live::Module| {
        new.build_id_length.set(build_id.len() as u64);
        if let Some(file) = sys::stat(path) {
            new.size.set(file.st_size as u64);
            new.modified.set(file.st_mtime as u64);
        }
    })?;

    let mut unwinder = Unwinder::new();
    if let Some((index, frames)) = image.unwind_tables() {
        // Addresses as loaded serve for the file's: the tables refer to code only relatively.
        let range = |bytes: &[u8]| bytes.as_ptr() as u64..bytes.as_ptr_range().end as u64;
        let sections = ExplicitModuleSectionInfo {
            base_svma: extent.start,
            eh_frame_hdr_svma: Some(range(index)),
            eh_frame_hdr: Some(index),
            eh_frame_svma: Some(range(frames)),
            eh_frame: Some(frames),
            ..Default::default()
        };
        let module = framehop::Module::new(String::new(), extent.clone(), extent.start, sections);
        unwinder.add_module(module);
    }
    let first_page = extent.start..extent.start + 4096;
    let original = Some(build_id.as_ptr() as u64)
        .filter(|&at| first_page.contains(&at) && first_page.contains(&(at + 64)));
    Some(Box::new(Module {
        next: std::ptr::null(),
        id: record.id,
        bias: found.link_map.bias,
        is_agent: !linked::is_linked() && extent.contains(&(learn as *const () as u64)),
        unwinder,
        extent,
        name: found.name().into(),
        layout: (found.link_map.dynamic, found.eh_frame),
        build_id: (build_id.into(), original),
    }))
}
