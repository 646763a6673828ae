//! The cache that debuginfod clients such as gdb and perf share.

use std::env;
use std::path::PathBuf;

/// A file that a debuginfod server has for a build id.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Artifact {
    DebugInfo,
    Executable,
}

impl Artifact {
    /// Its path under a server's `/buildid/`, and under the cache.
    pub fn path(self, build_id: &[u8]) -> String {
        let name = match self {
            Self::DebugInfo => "debuginfo",
            Self::Executable => "executable",
        };
        format!("{}/{name}", hex(build_id))
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Where elfutils keeps the cache, which may not exist yet.
pub fn debuginfod_cache() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let home = variable("HOME");
    let older = || Some(home.as_ref()?.join(".debuginfod_client_cache")).filter(|old| old.is_dir());
    let caches = || variable("XDG_CACHE_HOME").or_else(|| Some(home.as_ref()?.join(".cache")));
    variable("DEBUGINFOD_CACHE_PATH")
        .or_else(older)
        .or_else(|| Some(caches()?.join("debuginfod_client")))
}
