//! Telling the code that a program only depends on from its own.

/// Where package managers keep the sources of dependencies.
const DIRECTORIES: &[&str] = &[
    "cargo/registry/",
    "/registry/src/index.crates.io-",
    "cargo/git/checkouts/",
    "/rust/deps/",
    "/usr/include/",
    "/usr/local/include/",
    "/vcpkg_installed/",
    "/.conan/",
    "/.conan2/",
    "/_deps/",
];
/// For programs that have no debug information: libraries of concurrent containers and locks.
const NAMESPACES: &[&str] = &[
    "dashmap::",
    "scc::",
    "moka::",
    "crossbeam_utils::",
    "once_cell::",
    "tokio::sync::",
    "tbb::",
    "boost::",
    "folly::",
];

/// A function's name without what Rust puts before the type of a method, as in
/// `<&std::io::Stdout as Write>::write_fmt`.
pub fn from_namespace(name: &str) -> &str {
    let name = name.trim_start_matches(['<', '&']);
    ["mut ", "dyn "].iter().fold(name, |name, word| name.strip_prefix(word).unwrap_or(name))
}

pub fn is_dependency(name: &str, file: Option<&str>) -> bool {
    match file {
        // A compiler may reach the system's headers from its own directory, by way of `..`.
        Some(file) => {
            DIRECTORIES.iter().any(|part| file.contains(part))
                || file.contains("/../include/") && file.starts_with("/usr/")
        }
        None => NAMESPACES.iter().any(|start| from_namespace(name).starts_with(start)),
    }
}

#[test]
fn a_dependency_is_known_by_its_source_or_else_by_its_name() {
    let registry = "/home/me/.cargo/registry/src/index.crates.io-1/any-1.0.0/src/lib.rs";
    assert!(is_dependency("any::Map::insert", Some(registry)));
    assert!(is_dependency("insert", Some("/usr/include/any/map.hpp")));
    assert!(is_dependency("<dashmap::DashMap<K,V> as dashmap::t::Map>::_insert", None));
    assert!(!is_dependency("dashmap::DashMap::insert", Some("/home/me/dashmap/src/lib.rs")));
    assert!(!is_dependency("registry::add", Some("/home/me/app/crates/registry/src/lib.rs")));
    assert!(!is_dependency("log_line", Some("/home/me/app/include/log.h")));
    assert!(!is_dependency("<app::Log as boost::Sink>::write", None));
}
