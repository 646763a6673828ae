//! Locks that are not private pthread locks. `sampled_locks.rs` has the cases that need longer runs.
//!
//! `cargo test --test own_locks -- --nocapture` prints the errors.

mod support;

use support::find;
use support::own_locks::check;

#[test]
fn a_spin_lock_with_no_marks() {
    check("BACK_OFF", "2", "3000", "behaviour");
}

#[test]
fn locks_built_from_conditions_and_semaphores() {
    for kind in ["CONDITION", "BROADCAST", "SEMAPHORE"] {
        let bench = check(kind, "4", "700", "behaviour");
        assert_eq!(bench.json(&["--locks"])["locks"][0]["wait_estimated"], false);
    }
}

#[test]
fn locks_between_processes() {
    for (kind, seen_by) in [
        ("MUTEX", "hook"),
        ("READ_WRITE", "hook"),
        ("CONDITION", "behaviour"),
        ("SEMAPHORE", "behaviour"),
        ("SYSTEM_V", "behaviour"),
    ] {
        check(&format!("{kind} -DACROSS"), "3", "700", seen_by);
    }
}

#[test]
fn file_locks_are_named_by_their_paths() {
    for kind in ["FLOCK", "FLOCK_AND_CLOSE", "FCNTL", "TRY_FCNTL"] {
        let locks = check(&format!("{kind} -DACROSS"), "3", "700", "hook").json(&["--locks"]);
        assert_eq!(find(&locks["locks"], "name", "/guard")["kind"], "file");
    }
}

#[test]
fn trying_a_mutex_again_after_a_sleep() {
    check("TRY_MUTEX", "3", "700", "hook");
}
