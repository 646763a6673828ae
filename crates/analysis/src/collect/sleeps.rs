//! The observer's samples of sleeping threads, with their contexts named.

use lockprof_profile::file::Metric;
use lockprof_profile::live::{self, Arena, Entry, SleepKind};

use super::contexts::Contexts;
use super::{ThreadIndexes, amount};
use crate::names::text;
use crate::symbols::Place;

#[derive(Clone, Copy)]
pub struct Sleep {
    pub id: live::Id<live::Sleep>,
    pub thread: u32,
    pub metric: Metric,
    /// It ends in a marker that names the system call, and its file or futex word.
    pub context: u32,
    pub weight: u64,
    /// The futex word, if it is a static variable.
    pub word: Option<Place>,
}

pub fn read(arena: Arena, threads: &ThreadIndexes, contexts: &mut Contexts) -> Vec<Sleep> {
    let name = |sleep: Entry<live::Sleep>| {
        let place = contexts.place(&sleep.word_module, &sleep.word_address);
        let word = place
            .map(|place| format!(" {}", contexts.binaries[place.binary].variable(place.address)));
        let label = format!("[{}{}]", text(&arena.bytes(sleep)), word.unwrap_or_default());
        let stack = contexts.context(sleep.node.id()?, None, None)?;
        Some(Sleep {
            id: sleep.id,
            thread: *threads.get(&sleep.thread.id()?)?,
            metric: match SleepKind::load(&sleep.kind)? {
                SleepKind::Io => Metric::WallIo,
                SleepKind::Sleep => Metric::WallSleep,
                SleepKind::MayBeLock => Metric::WallUnknownLock,
                _ => Metric::WallOther,
            },
            context: contexts.builder.beneath(stack, &label),
            weight: amount(&sleep.weight),
            word: place,
        })
    };
    arena
        .records::<live::Sleep>()
        .filter(|sleep| amount(&sleep.weight) > 0)
        .filter_map(name)
        .collect()
}
