//! The polling loops that the observer has found, and which contexts are in them.

use lockprof_profile::file::Profile;
use lockprof_profile::live::{self, Arena, LoopShape};
use rustc_hash::FxHashMap;

use super::contexts::Contexts;

/// A loop may be this many calls above the sampled instruction, not counting inlined ones.
const MAX_DEPTH: usize = 4;

/// By module and the address of each byte of an instruction.
pub struct Loops(FxHashMap<(u32, u64), Loop>);

#[derive(Clone, Copy)]
struct Loop {
    shape: LoopShape,
    /// The first address of the first record that has this instruction.
    start: u64,
}

/// A loop's module and start.
pub type LoopId = (u32, u64);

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
                let new = Loop { shape, start: bounds[0] };
                let known = all.entry((place.binary as u32, address)).or_insert(new);
                known.shape = shape.max(known.shape);
            }
        }
        Self(all)
    }

    /// The shape of the loop that `context` is in, or beneath.
    pub fn shape(&self, profile: &Profile, context: u32) -> Option<LoopShape> {
        self.find(profile, context).map(|(shape, ..)| shape)
    }

    /// The same with the loop itself, and the context that called its function.
    pub fn find(
        &self,
        profile: &Profile,
        context: u32,
    ) -> Option<(LoopShape, LoopId, Option<u32>)> {
        let get = |at: u32| profile.contexts[at as usize];
        let contexts = std::iter::successors(Some(get(context)), |one| one.parent.map(get));
        let frames = contexts.map(|one| (profile.frames[one.frame as usize], one.parent));
        let places = frames.filter(|(frame, _)| !frame.inlined).filter_map(|(frame, caller)| {
            Some((profile.functions[frame.function as usize].module?, frame.address, caller))
        });
        places.take(MAX_DEPTH).find_map(|(module, address, caller)| {
            let found = self.0.get(&(module, address))?;
            Some((found.shape, (module, found.start), caller))
        })
    }
}
