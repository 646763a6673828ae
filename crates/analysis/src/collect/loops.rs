//! The polling loops that the observer has found, and which contexts are in them.

use lockprof_profile::file::Profile;
use lockprof_profile::live::{self, Arena, LoopShape};
use rustc_hash::FxHashMap;

use super::contexts::Contexts;

/// A loop may be this many calls above the sampled instruction, not counting inlined ones.
const MAX_DEPTH: usize = 4;

/// By module and the address of each byte of an instruction.
pub struct Loops(FxHashMap<(u32, u64), LoopShape>);

impl Loops {
    pub fn read(arena: Arena, contexts: &Contexts) -> Self {
        let mut all = FxHashMap::default();
        for record in arena.records::<live::Loop>() {
            let Some((place, shape)) = contexts
                .place(&record.module, &live::Word::new(0))
                .zip(LoopShape::load(&record.shape))
            else {
                continue;
            };
            let bounds = Vec::from_iter(
                arena.bytes(record).as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)),
            );
            for address in bounds
                .as_chunks()
                .0
                .iter()
                .flat_map(|&[start, end]| start..end)
                .take(live::PAGE_BYTES)
            {
                let known = all.entry((place.binary as u32, address)).or_insert(shape);
                *known = shape.max(*known);
            }
        }
        Self(all)
    }

    /// The shape of the loop that `context` is in, or beneath.
    pub fn shape(&self, profile: &Profile, context: u32) -> Option<LoopShape> {
        let contexts =
            std::iter::successors(Some(context), |&at| profile.contexts[at as usize].parent);
        let frames =
            contexts.map(|at| profile.frames[profile.contexts[at as usize].frame as usize]);
        let places = frames.filter(|frame| !frame.inlined).filter_map(|frame| {
            Some((profile.functions[frame.function as usize].module?, frame.address))
        });
        places.take(MAX_DEPTH).find_map(|place| self.0.get(&place).copied())
    }
}
