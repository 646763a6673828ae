//! Runtimes whose locks make a task wait while its thread goes on, so that no thread is seen waiting.

use std::collections::BTreeSet;

use crate::names::base_name;
use crate::symbols::Binary;

struct Runtime {
    /// Text in a module's symbol names, section names or constants that gives it away.
    signs: &'static [&'static str],
    /// What the module is or has, whose waiting is not counted, and where to see that.
    what: &'static str,
    waiters: &'static str,
    tool: &'static str,
}

const RUNTIMES: &[Runtime] = &[
    Runtime {
        signs: &[
            "5tokio4sync5mutex",
            "5tokio4sync6rwlock",
            "5tokio4sync15batch_semaphore",
            "src/sync/batch_semaphore.rs",
        ],
        what: "uses tokio's async locks",
        waiters: "tasks",
        tool: "tokio-console shows them",
    },
    Runtime {
        signs: &[
            "10async_lock5mutex",
            "10async_lock6rwlock",
            "async_lock..mutex",
            "12futures_util4lock",
            "futures_util..lock",
        ],
        what: "uses the async locks of async-lock or futures",
        waiters: "tasks",
        tool: "spans of the tracing crate around them show them",
    },
    Runtime {
        signs: &[
            "N5folly4coro5Mutex",
            "N5boost6fibers5mutex",
            "N7cppcoro11async_mutex",
            "bthread_mutex_lock",
            "N7seastar15basic_semaphore",
        ],
        what: "uses the locks of a library of coroutines or fibres",
        waiters: "tasks",
        tool: "that library's own tracing shows them",
    },
    Runtime {
        signs: &[".go.buildinfo"],
        what: "is a Go program, which has locks of its own",
        waiters: "goroutines",
        tool: "Go's mutex profile (runtime/pprof) shows them",
    },
    Runtime {
        signs: &["JVM_MonitorWait"],
        what: "is a Java virtual machine, which has locks of its own",
        waiters: "Java threads",
        tool: "async-profiler's lock mode or Java Flight Recorder shows them",
    },
];

/// A warning for each such runtime that one of these modules has.
pub fn warnings<'a>(modules: impl Iterator<Item = (&'a str, &'a Binary<'a>)>) -> Vec<String> {
    let (mut warnings, mut found) = (Vec::new(), BTreeSet::new());
    // The JVM's other libraries import what it exports.
    let mut modules = Vec::from_iter(modules);
    modules.sort_by_key(|(path, _)| base_name(path) != "libjvm.so");
    for (path, binary) in modules {
        for (index, Runtime { signs, what, waiters, tool }) in RUNTIMES.iter().enumerate() {
            if !found.contains(&index) && signs.iter().any(|sign| binary.mentions(sign)) {
                found.insert(index);
                warnings.push(format!(
                    "{} {what}, and {waiters} that wait for those are not counted; {tool}",
                    base_name(path)
                ));
            }
        }
    }
    warnings
}
