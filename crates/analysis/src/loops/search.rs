//! Finding the loops that a profile's frames are in.

use std::collections::BTreeMap;

use lockprof_code::graph::Graph;
use lockprof_code::{Part, nesting};
use lockprof_profile::file::{Loop, Profile};
use rustc_hash::FxHashMap;

use super::functions::Functions;
use super::owner::{self, Chains};
use crate::roles::is_system_library;
use crate::symbols::{Binary, SourceFrame};

/// How much code is searched for one profile. The smallest functions go first.
const MAX_BYTES: usize = 8 << 20;

/// An address that has frames, and those frames.
type Place = (u64, Vec<u32>);

/// A function that has frames.
struct Sampled<'a> {
    module: usize,
    parts: Vec<Part<'a>>,
    places: Vec<Place>,
}

impl Sampled<'_> {
    fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.bytes.len()).sum()
    }
}

/// Stores the loops that the profile's frames are in. `binaries` has one for each module.
pub(crate) fn find(binaries: &[Binary], profile: &mut Profile) {
    let mut modules = Vec::from_iter(binaries.iter().map(Functions::new));
    let mut functions = sampled_functions(profile, &mut modules);
    functions.sort_by_key(Sampled::bytes);
    let mut files = FxHashMap::from_iter(profile.files.iter().cloned().zip(0..));
    let mut bytes = 0;
    for function in functions {
        bytes += function.bytes();
        if bytes > MAX_BYTES {
            break;
        }
        let module = &mut modules[function.module];
        let graph = Graph::of_function(&function.parts, module);
        for (mut found, source) in loops_of(profile, &graph, &function.places, module.binary) {
            found.line = source.line;
            found.file = source.file.map(|path| {
                *files.entry(path).or_insert_with_key(|path| {
                    profile.files.push(path.clone());
                    profile.files.len() as u32 - 1
                })
            });
            profile.loops.push(found);
        }
    }
    if profile.loops.is_empty() {
        profile.loops.push(Loop::default());
    }
}

fn sampled_functions<'a>(profile: &Profile, modules: &mut [Functions<'_, 'a>]) -> Vec<Sampled<'a>> {
    let is_searched =
        Vec::from_iter(profile.modules.iter().map(|one| !is_system_library(&one.path)));
    let mut places: BTreeMap<_, Vec<u32>> = BTreeMap::new();
    for (frame, index) in profile.frames.iter().zip(0..).filter(|(frame, _)| frame.address != 0) {
        let module = profile.functions[frame.function as usize].module.map(|at| at as usize);
        if let Some(module) = module.filter(|&at| at < modules.len() && is_searched[at]) {
            places.entry((module, frame.address)).or_default().push(index);
        }
    }
    let (mut parts, mut functions) = (FxHashMap::default(), BTreeMap::new());
    for ((module, address), frames) in places {
        let Some(part) = modules[module].part(address) else { continue };
        let parts =
            parts.entry((module, part.start)).or_insert_with(|| modules[module].parts(part));
        let new = || Sampled { module, parts: parts.clone(), places: Vec::new() };
        functions
            .entry((module, parts[0].start))
            .or_insert_with(new)
            .places
            .push((address, frames));
    }
    functions.into_values().collect()
}

/// The loops of one function that any of `places` is in, outer ones first, each with its line.
fn loops_of(
    profile: &Profile,
    graph: &Graph,
    places: &[Place],
    binary: &Binary,
) -> Vec<(Loop, SourceFrame)> {
    let loops = nesting::loops(graph);
    let mut innermost = vec![None; graph.0.len()];
    for (index, one) in loops.iter().enumerate() {
        one.nodes.iter().for_each(|&node| innermost[node] = Some(index));
    }
    let spans = graph.0.iter().zip(&innermost).filter_map(|(node, &index)| {
        Some((node.instruction.address, node.instruction.next, index?))
    });
    let mut spans = Vec::from_iter(spans);
    spans.sort_unstable();

    let (mut chains, mut found) = (Chains::new(binary), BTreeMap::new());
    for &(address, ref frames) in places {
        let span = spans.get(spans.partition_point(|&(_, end, _)| end <= address));
        let Some(&(_, _, inner)) = span.filter(|&&(start, ..)| start <= address) else { continue };
        let chain = chains.at(address);
        let mut deepest = usize::MAX;
        for index in std::iter::successors(Some(inner), |&index| loops[index].parent) {
            let describe = || {
                let is_nested = |node: usize| innermost[node] != Some(index);
                Some((owner::of(graph, &loops[index], is_nested, &mut chains)?, Vec::new()))
            };
            let Some((owner, members)) = found.entry(index).or_insert_with(describe) else {
                continue;
            };
            // An instruction may belong to a function further out than the loop's own.
            deepest = deepest.min(owner::shared_depth(owner, &chain));
            let depth = chain.get(..=deepest).and_then(owner::own_depth);
            members
                .extend(depth.and_then(|depth| frame_for(profile, frames, &chain[depth], depth)));
        }
    }
    let stored = found.into_iter().filter_map(|(index, found)| {
        let (mut owner, frames) = found.filter(|(_, frames)| !frames.is_empty())?;
        let mut stored = Loop::default();
        (stored.address, stored.frames) =
            (graph.0[loops[index].header].instruction.address, frames);
        Some((stored, owner.pop()?))
    });
    stored.collect()
}

/// The one of an address's `frames` that stands for `source`, which is inlined `depth` times.
fn frame_for(profile: &Profile, frames: &[u32], source: &SourceFrame, depth: usize) -> Option<u32> {
    frames.iter().copied().find(|&index| {
        let frame = profile.frames[index as usize];
        (frame.line, frame.inlined) == (source.line, depth > 0)
            && profile.functions[frame.function as usize].name == source.name
    })
}
