//! Putting a profile's stored loops into its contexts.

use std::mem::take;

use lockprof_code::nesting::MAX_NESTING;
use lockprof_profile::file::{Context, Frame, Function, MAX_DEPTH, Profile};

use super::PREFIX;
use crate::Location;
use crate::builder::Builder;

#[derive(Clone, Copy)]
struct LoopFrame {
    /// The loop's index in the profile.
    stored: usize,
    frame: u32,
}

/// Puts a frame for each loop into the contexts, whose indexes change. Call it once for a profile.
pub fn insert_frames(profile: &mut Profile) {
    if profile.loops.iter().all(|one| one.frames.is_empty()) {
        return;
    }
    let old = take(&mut profile.contexts);
    let loop_frames = add_loop_frames(profile);
    // The most frames beneath each context. No loop may push one of those past the greatest depth.
    let mut heights = vec![0; old.len()];
    for (index, context) in old.iter().enumerate().rev() {
        if let Some(parent) = context.parent {
            heights[parent as usize] = heights[parent as usize].max(heights[index] + 1);
        }
    }

    let (mut places, mut depths) = (Vec::<u32>::new(), Vec::<usize>::new());
    for (context, height) in old.iter().zip(heights) {
        let mut parent = context.parent.map(|parent| places[parent as usize]);
        let mut depth = context.parent.map_or(0, |parent| depths[parent as usize]);
        let room = MAX_DEPTH.saturating_sub(depth + 1 + height);
        // A stripped function's cold part looks like its callee, but goes on in the same loops.
        let function = |frame: u32| profile.frames[frame as usize].function;
        let caller = context.parent.map(|parent| old[parent as usize].frame);
        let caller = caller.filter(|&caller| function(caller) != function(context.frame));
        let entered = caller.map_or(&[][..], |caller| &loop_frames[caller as usize]);
        let loops = loop_frames[context.frame as usize].iter();
        let loops = loops.filter(|one| entered.iter().all(|other| other.stored != one.stored));
        let loops = loops.map(|one| &one.frame).take(room);
        for &frame in [&context.frame].into_iter().chain(loops) {
            profile.contexts.push(Context { parent, frame });
            (parent, depth) = (Some(profile.contexts.len() as u32 - 1), depth + 1);
        }
        places.extend(parent);
        depths.push(depth);
    }
    move_contexts(profile, &places);
}

/// Updates everything that names a context. `places` has the new index of each.
fn move_contexts(profile: &mut Profile, places: &[u32]) {
    let samples = profile.samples.iter_mut().map(|sample| &mut sample.context);
    let open_waits = profile.open_waits.iter_mut().map(|wait| &mut wait.context);
    let pairs = profile.pairs.iter_mut().flat_map(|pair| [&mut pair.holder, &mut pair.waiter]);
    let links =
        profile.chains.iter_mut().flat_map(|chain| &mut chain.links).map(|link| &mut link.context);
    let stalls =
        profile.stalls.iter_mut().flat_map(|one| one.release.iter_mut().chain([&mut one.waiter]));
    let events = profile.timeline.iter_mut().flat_map(|timeline| &mut timeline.events);
    let times = stalls.chain(events.map(|event| &mut event.context));
    for context in samples.chain(open_waits).chain(pairs).chain(links).chain(times) {
        *context = places[*context as usize];
    }
}

/// For each frame, the frames of the loops that it is in, outermost first.
fn add_loop_frames(profile: &mut Profile) -> Vec<Vec<LoopFrame>> {
    let mut lists = vec![Vec::<LoopFrame>::new(); profile.frames.len()];
    let loops = take(&mut profile.loops);
    let mut builder = Builder::extending(take(profile));
    for (stored, one) in loops.iter().enumerate() {
        for &index in &one.frames {
            let (profile, list) = (&builder.profile, &mut lists[index as usize]);
            let frame = profile.frames[index as usize];
            let Some(module) = profile.functions[frame.function as usize].module else { continue };
            let place = match one.file.filter(|_| one.line > 0) {
                Some(file) => {
                    Location::Line { file: &profile.files[file as usize], line: one.line }
                }
                None => Location::Address {
                    module: &profile.modules[module as usize].path,
                    address: one.address,
                },
            };
            let name = format!("{PREFIX}{place}");
            let function =
                builder.function(Function { name, module: Some(module), ..Function::default() });
            let frame = builder.frame(Frame { function, inlined: true, ..frame });
            // A compiler may turn one loop of the source into a nest, whose levels share a line.
            if list.last().is_none_or(|outer| outer.frame != frame) && list.len() < MAX_NESTING {
                list.push(LoopFrame { stored, frame });
            }
        }
    }
    *profile = Profile { loops, ..builder.profile };
    lists
}
