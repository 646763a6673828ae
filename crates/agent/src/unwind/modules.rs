//! The modules of this process, learnt when an address in one is first met.
//!
//! glibc's `_dl_find_object` is lock-free and always current, so `dlopen` needs no hook. An entry
//! here outlives its module, but is used only once the same file is known to be at the same
//! address: by its build id, or else by its stamp, which is read again after each `dlclose`. Each
//! entry has its own unwinder, and so its own generation in framehop's cache: a plug-in that
//! replaces another inherits no rules.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering};

use framehop::{ExplicitModuleSectionInfo, Unwinder as _};
use lockprof_profile::live::{self, Id, Log};

use super::Unwinder;
use super::mapped_file::{self, FileStamp};
use crate::arch::SMALLEST_PAGE_BYTES;
use crate::os::loader::{Found, LinkMap};
use crate::os::{HEAP, linked, session};

/// Keeps framehop's 16-bit generations from wrapping.
const MAX_MODULES: usize = 16_384;

/// Lists that only grow, by a hash of the load bias.
static MODULES: [AtomicPtr<Module>; 256] = [const { AtomicPtr::new(std::ptr::null_mut()) }; _];
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// Grows with each `dlclose`. Relaxed: the loader's lock orders it before the next `dlopen`.
static UNLOADS: AtomicU64 = AtomicU64::new(0);
/// In place of a count of unloads, for a module whose file need never be checked again.
const NEVER_STALE: u64 = u64::MAX;

pub struct Module {
    next: *const Module,
    pub id: Id<live::Module>,
    pub bias: u64,
    pub is_agent: bool,
    pub unwinder: Unwinder,
    extent: Range<u64>,
    name: Box<CStr>,
    layout: (u64, u64),
    /// A copy of the build id, and the original's address if that is in the first page.
    build_id: (Box<[u8]>, Option<u64>),
    stamp: Option<FileStamp>,
    /// The count of unloads at which the stamp was last found to be right.
    checked_at: AtomicU64,
}

impl Module {
    pub fn contains(&self, address: u64) -> bool {
        self.extent.contains(&address)
    }

    /// Whether this module is the executable, which cannot be unloaded.
    pub fn is_program(&self) -> bool {
        self.name.is_empty()
    }

    fn is(&self, found: &Found) -> bool {
        let (id, original) = &self.build_id;
        // SAFETY: it is in the first page of the module just found, which holds its headers.
        let same_id =
            |at| unsafe { std::slice::from_raw_parts(at as *const u8, id.len()) == &**id };
        self.bias == found.link_map.bias
            && self.layout == (found.link_map.dynamic_section, found.eh_frame)
            && *self.name == *found.name()
            && original.filter(|_| found.start == self.extent.start).is_none_or(same_id)
            && (self.checked_at.load(Ordering::Relaxed) >= UNLOADS.load(Ordering::Relaxed)
                || self.has_same_file(found))
    }

    #[cold]
    #[inline(never)]
    fn has_same_file(&self, found: &Found) -> bool {
        let (unloads, mut buffer) = (UNLOADS.load(Ordering::Relaxed), [0; _]);
        let file =
            found.image().and_then(|image| mapped_file::mapped_file(image, false, &mut buffer));
        let is_same = file.and_then(|(_, stamp)| stamp) == self.stamp;
        if is_same {
            self.checked_at.store(unloads, Ordering::Relaxed);
        }
        is_same
    }
}

/// The module that holds `address`, and the address as that module's file gives it.
pub fn locate(address: u64, log: &mut Log) -> Option<(Id<live::Module>, u64)> {
    find(address, log).map(|module| (module.id, address.wrapping_sub(module.bias)))
}

pub fn note_unloading() {
    UNLOADS.fetch_add(1, Ordering::Relaxed);
    session::current().and_then(|session| session.record()).map(|own| own.unloads.add_shared(1));
}

/// Learns those modules of a starting program that only their files can identify, before anything
/// replaces the files.
pub fn learn_first_modules(log: &mut Log) {
    let own_code = learn as *const () as u64;
    let addresses = LinkMap::all().map(|module| module.dynamic_section).chain([own_code]);
    for found in addresses.filter_map(Found::at) {
        if found.image().is_some_and(|image| image.build_id().is_none()) {
            find_or_learn(&found, true, log);
        }
    }
}

pub fn find(address: u64, log: &mut Log) -> Option<&'static Module> {
    find_or_learn(&Found::at(address)?, false, log)
}

#[inline]
fn find_or_learn(found: &Found, is_first: bool, log: &mut Log) -> Option<&'static Module> {
    let list = &MODULES[(found.link_map.bias >> 12) as usize % 251];
    // SAFETY: modules are never freed. Acquire pairs with the Release below.
    let first = unsafe { list.load(Ordering::Acquire).as_ref() };
    // SAFETY: as above; `next` does not change once a module is listed.
    let mut listed = std::iter::successors(first, |module| unsafe { module.next.as_ref() });
    listed.find(|module| module.is(found)).or_else(|| {
        // Two threads may both add a module. The analysis merges them.
        let module = Box::into_raw(learn(found, is_first, log)?);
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

/// A module that `is_first` came with the program. It has only just been mapped, and will stay.
#[cold]
#[inline(never)]
fn learn(found: &Found, is_first: bool, log: &mut Log) -> Option<Box<Module>> {
    // Relaxed: only a limit.
    if !HEAP.has_room() || COUNT.fetch_add(1, Ordering::Relaxed) >= MAX_MODULES {
        return None;
    }
    let image = found.image()?;
    let extent = image.extent()?;
    let build_id = image.build_id().filter(|id| id.len() <= 64).unwrap_or_default();

    let (unloads, name, mut buffer) = (UNLOADS.load(Ordering::Relaxed), found.name(), [0; _]);
    let (mapped_path, stamp) = mapped_file::mapped_file(image, name.is_empty(), &mut buffer)
        .unwrap_or_else(|| (name, is_first.then(|| FileStamp::of(name)).flatten()));
    let path = if name.to_bytes().starts_with(b"/") { name } else { mapped_path };
    let record = write_records(build_id, path, stamp, log)?;
    record.bias.set(found.link_map.bias);
    session::current().inspect(|session| session.announce());

    let mut unwinder = Unwinder::new();
    if let Some((index, frames)) = image.unwind_tables() {
        // Run-time addresses can replace the file's own, since the tables refer to code only
        // relatively.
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
    let first_page = extent.start..extent.start + SMALLEST_PAGE_BYTES as u64;
    let original = Some(build_id.as_ptr() as u64)
        .filter(|&at| first_page.contains(&at) && first_page.contains(&(at + 64)));
    let is_settled = is_first || name.is_empty() || original.is_some() && !build_id.is_empty();
    Some(Box::new(Module {
        next: std::ptr::null(),
        id: record.id,
        bias: found.link_map.bias,
        is_agent: !linked::is_linked() && extent.contains(&(learn as *const () as u64)),
        unwinder,
        extent,
        name: found.name().into(),
        layout: (found.link_map.dynamic_section, found.eh_frame),
        build_id: (build_id.into(), original),
        stamp,
        checked_at: AtomicU64::new(if is_settled { NEVER_STALE } else { unloads }),
    }))
}

fn write_records<'a>(
    build_id: &[u8],
    path: &CStr,
    stamp: Option<FileStamp>,
    log: &mut Log<'a>,
) -> Option<live::Entry<'a, live::Module>> {
    let module = log.push_with(&[build_id, path.to_bytes()], |new: &live::Module| {
        new.build_id_length.set(build_id.len() as u64);
        new.size.set(stamp.map_or(0, |stamp| stamp.size));
        new.modified.set(stamp.map_or(0, |stamp| stamp.modified.0));
    })?;
    if let Some(stamp) = stamp {
        log.push(|new: &live::ModuleFile| {
            new.module.set(module.id.bits());
            new.inode.set(stamp.inode);
            new.modified_ns.set(stamp.modified.1);
        });
    }
    Some(module)
}
