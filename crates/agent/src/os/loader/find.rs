//! Which module holds an address. glibc's `_dl_find_object` takes no lock and is always current.

use std::ffi::{CStr, c_int, c_void};

use super::{Image, LinkMap};
use crate::arch::SMALLEST_PAGE_BYTES;
use crate::os;

/// glibc's `struct dl_find_object`.
#[repr(C)]
pub struct Found {
    flags: u64,
    pub start: u64,
    end: u64,
    pub link_map: &'static LinkMap,
    pub eh_frame: u64,
    reserved: [std::mem::MaybeUninit<u64>; 7],
}

unsafe extern "C" {
    fn _dl_find_object(address: *const c_void, result: *mut Found) -> c_int;
}

impl Found {
    pub fn at(address: u64) -> Option<Self> {
        let mut found = std::mem::MaybeUninit::uninit();
        // SAFETY: on success the loader has filled in every field that is not reserved.
        unsafe {
            (_dl_find_object(address as _, found.as_mut_ptr()) == 0).then(|| found.assume_init())
        }
    }

    pub fn name(&self) -> &'static CStr {
        self.link_map.name()
    }

    pub fn image(&self) -> Option<Image> {
        let bias = self.link_map.bias;
        if self.name().is_empty() {
            return Some(Image::of_executable(bias));
        }
        // If a module has gaps between its segments, the loader may give the start of just one
        // segment.
        let starts = [self.start, bias].into_iter().filter(|&start| os::is_readable(start));
        // SAFETY: the page is readable and part of a loaded module.
        starts
            .filter_map(|start| unsafe {
                Image::at(start & !(SMALLEST_PAGE_BYTES as u64 - 1), bias)
            })
            .next()
    }
}

/// Distinguishes a loaded module from the others, and from most that may come to replace it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity(u64, u64);

/// The identity of the module that holds `address`.
pub fn identity(address: u64) -> Option<Identity> {
    Found::at(address).map(|found| Identity(found.link_map.dynamic_section, found.eh_frame))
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
