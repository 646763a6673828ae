//! The chains of locks that waiting passed along.

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use super::{Cause, DEADLOCK, Reader, line};
use crate::Selection;

/// Waiting for a lock whose holder was waiting for another.
#[non_exhaustive]
pub struct Chain<'a> {
    /// Each lock but the last, and the frame in which its holder waited for the next.
    pub links: Vec<(u32, u32)>,
    pub last_lock: u32,
    /// What the last lock's holder mostly did, unless it had none.
    pub cause: Option<Cause<'a>>,
    pub is_deadlock: bool,
    pub wait: u64,
}

/// The chains that have a lock which passes the filters, largest first.
pub fn chains<'a>(selection: &Selection<'a>) -> Vec<Chain<'a>> {
    if selection.profile.chains.is_empty() {
        return Vec::new();
    }
    let (reader, mut merged, mut indexes) =
        (Reader::new(selection), Vec::<Chain>::new(), FxHashMap::default());
    for chain in &selection.profile.chains {
        let Some((last, links)) = chain.links.split_last() else { continue };
        if !chain.links.iter().any(|link| selection.passes_but_for_threads(link.lock, link.context))
        {
            continue;
        }
        let links =
            Vec::from_iter(links.iter().map(|link| (link.lock, selection.frame_of(link.context))));
        let cause = reader.cause(
            last.lock,
            last.context,
            Some(selection.frame_of(last.context)),
            chain.wait_ns,
        );
        let is_deadlock =
            selection.frames(last.context).any(|frame| selection.function(frame).name == DEADLOCK);
        let key = Vec::from_iter(links.iter().map(|&(lock, frame)| (lock, line(selection, frame))));
        let index = *indexes.entry((key, last.lock, is_deadlock)).or_insert(merged.len());
        match merged.get_mut(index) {
            Some(known) => known.wait += chain.wait_ns,
            None => merged.push(Chain {
                links,
                last_lock: last.lock,
                cause,
                is_deadlock,
                wait: chain.wait_ns,
            }),
        }
    }
    merged.sort_by_key(|chain| Reverse(chain.wait));
    merged
}
