//! The library that is preloaded.

use std::ffi::CStr;
use std::path::PathBuf;

use anyhow::{Result, bail};

use crate::unpack;

static AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/agent.so"));
/// The first glibc with `_dl_find_object`.
const OLDEST_GLIBC: [u32; 2] = [2, 35];

pub fn install() -> Result<PathBuf> {
    // SAFETY: glibc returns a constant string.
    let glibc = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    if glibc.split('.').map_while(|part| part.parse::<u32>().ok()).lt(OLDEST_GLIBC) {
        bail!("recording needs glibc 2.35 or later, and this machine has {glibc}");
    }
    unpack::install(AGENT, "so")
}

/// The value for `LD_PRELOAD`. The agent goes last, so that a library which has to be first still
/// is.
pub fn preload(agent: &std::path::Path) -> std::ffi::OsString {
    let mut preload = std::env::var_os("LD_PRELOAD").unwrap_or_default();
    if !preload.is_empty() {
        preload.push(":");
    }
    preload.push(agent);
    preload
}
