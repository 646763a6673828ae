//! Loops as frames.
//!
//! Loops are found in the machine code when a recording ends, and stored in the profile. On request,
//! [`insert_frames`] puts them into the contexts: a function, then its loops from the outermost, then
//! what it calls. A loop's frame is named after the loop's line. Its location is that of the function's
//! frame, so it still shows the line of the sample or the call.

mod functions;
mod insert;
mod owner;
mod search;

use lockprof_profile::file::{Function, Profile};

pub use insert::insert_frames;
pub(crate) use search::find;

/// How the name of a loop's frame starts.
pub(crate) const PREFIX: &str = "loop at ";

/// Whether loops were looked for when `profile` was recorded. A sum of profiles does not say.
pub fn is_recorded(profile: &Profile) -> bool {
    !profile.loops.is_empty()
}

/// Whether `function` stands for a loop, and was added by [`insert_frames`].
pub fn is_loop(function: &Function) -> bool {
    function.module.is_some() && function.name.starts_with(PREFIX)
}

/// `context` without the loops at its leaf.
pub fn above(profile: &Profile, mut context: u32) -> u32 {
    loop {
        let leaf = profile.contexts[context as usize];
        let function = profile.frames[leaf.frame as usize].function;
        match leaf.parent.filter(|_| is_loop(&profile.functions[function as usize])) {
            Some(parent) => context = parent,
            None => return context,
        }
    }
}

/// `caller`, with those of its loops that `context` is in. `caller` is `context` or one of its callers.
pub fn beneath(profile: &Profile, caller: u32, context: u32) -> u32 {
    let parent = |&context: &u32| profile.contexts[context as usize].parent;
    let mut chain = std::iter::successors(Some(context), parent).take_while(|&at| at > caller);
    chain.find(|&at| above(profile, at) == caller).unwrap_or(caller)
}
