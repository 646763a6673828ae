//! Comparing two profiles of one program, which may have been edited and rebuilt in between.
//!
//! Contexts are matched by the names of their functions alone. Addresses, lines, modules and the
//! runtime's frames are ignored, since a rebuild or another machine changes those.

mod difference;
mod repeats;

use lockprof_profile::file::{Lock, Metric};
use rustc_hash::{FxHashMap, FxHashSet};

pub use difference::{Difference, distinguishing_depths};
pub use repeats::{NotRepeated, Repeats, RunFigures, RunReader};

use crate::names::base_name;
use crate::pairing::{self, Between};
use crate::tree::Naming;
use crate::{Measure, Selection, loops};

/// Stands for code whose only name is an offset in a module that the other profile does not have.
pub const UNNAMED: &str = "[no symbols]";

/// The old, then the new.
pub type Both<T> = [T; 2];

pub struct LockChange<'a> {
    pub locks: Both<Option<&'a Lock>>,
    /// The lock's total of the measure. For work, which belongs to no lock, this is its waiting.
    pub values: Both<u64>,
    pub waits: Both<u64>,
    pub contended: Both<u64>,
}

impl<'a> LockChange<'a> {
    /// The new one, if there is one.
    pub fn lock(&self) -> &'a Lock {
        self.locks[1].or(self.locks[0]).expect("a lock is on one side at least")
    }
}

pub struct Node {
    /// The index of its caller, which comes earlier in the list.
    pub parent: Option<usize>,
    /// Its index among the names.
    pub name: usize,
    pub own: Both<u64>,
    pub total: Both<u64>,
    /// The frame of the largest part of `own`, and that part.
    pub heaviest: Both<Option<(u64, u32)>>,
}

#[derive(Default)]
pub struct Comparison<'a> {
    pub locks: Vec<LockChange<'a>>,
    pub nodes: Vec<Node>,
    pub names: Vec<String>,
    name_indexes: FxHashMap<String, usize>,
    node_indexes: FxHashMap<(Option<usize>, usize), usize>,
}

/// If a filter chooses a lock on one side, chooses the same lock on the other, whatever its name is
/// there.
pub fn share_chosen_locks(old: &mut Selection, new: &mut Selection) {
    let (Some(olds), Some(news)) = (&mut old.masks.locks, &mut new.masks.locks) else { return };
    let identities = [old.profile, new.profile].map(pairing::identities);
    for (partner, is_chosen) in
        pairing::pair(&identities[0], &identities[1], Between::Builds).into_iter().zip(news)
    {
        if let Some(partner) = partner {
            *is_chosen |= olds[partner];
            olds[partner] = *is_chosen;
        }
    }
}

fn locks<'a>(sides: Both<&Selection<'a>>, measure: Measure) -> Vec<LockChange<'a>> {
    let [old, new] = sides.map(|side| pairing::identities(side.profile));
    let mut next = old.len()..;
    let partners = pairing::pair(&old, &new, Between::Builds).into_iter();
    let partners = partners.filter_map(|partner| partner.or_else(|| next.next())).collect();
    let blank =
        |_| LockChange { locks: [None; 2], values: [0; 2], waits: [0; 2], contended: [0; 2] };
    let places: Both<Vec<usize>> = [(0..old.len()).collect(), partners];
    let mut changes: Vec<_> = (0..next.start).map(blank).collect();

    let measure = if measure == Measure::Work { Measure::Wait } else { measure };
    for (side, (selection, places)) in sides.into_iter().zip(places).enumerate() {
        for (lock, &place) in selection.profile.locks.iter().zip(&places) {
            changes[place].locks[side] = Some(lock);
        }
        for account in &selection.profile.accounts {
            changes[places[account.lock as usize]].contended[side] += account.contended;
        }
        for sample in &selection.profile.samples {
            let Some(lock) = sample.lock else { continue };
            let change = &mut changes[places[lock as usize]];
            change.waits[side] += sample.value * u64::from(sample.metric() == Metric::Wait);
            let counts = selection.measure_of(sample) == Some(measure);
            change.values[side] += sample.value * u64::from(counts);
        }
    }
    changes
}

/// `name`, unless that is an offset in a module, which means something only in the same build.
fn portable_name(sides: Both<&Selection>, side: usize, frame: u32, name: &str) -> String {
    if let Some(place) = name.strip_prefix(loops::PREFIX) {
        return format!("{}{}", loops::PREFIX, portable_name(sides, side, frame, place));
    }
    let module = sides[side].function(frame).module;
    let module = module.map(|index| &sides[side].profile.modules[index as usize]);
    let unnamed = module.and_then(|module| {
        Some((module, name.strip_prefix(base_name(&module.path))?.strip_prefix("+0x")?))
    });
    let Some((module, offset)) = unnamed else {
        // The name of an inlined function may lack this.
        return name.strip_suffix(" const").unwrap_or(name).into();
    };
    let twin = sides[1 - side].profile.modules.iter().find(|other| {
        other.build_id == module.build_id
            && (!module.build_id.is_empty() || other.path == module.path)
    });
    twin.map_or(UNNAMED.into(), |twin| {
        format!("{}+0x{offset}", base_name(&[twin, module][side].path))
    })
}

impl<'a> Comparison<'a> {
    pub fn new(sides: Both<&Selection<'a>>, measure: Measure, naming: Naming) -> Self {
        let mut comparison = Self { locks: locks(sides, measure), ..Self::default() };
        for side in 0..2 {
            comparison.add(sides, side, measure, naming);
        }
        comparison.locks.retain(|change| change.values != [0; 2]);
        for index in (0..comparison.nodes.len()).rev() {
            let node = &mut comparison.nodes[index];
            node.total = [0, 1].map(|side| node.total[side] + node.own[side]);
            if let (total, Some(parent)) = (node.total, node.parent) {
                let above = &mut comparison.nodes[parent].total;
                *above = [0, 1].map(|side| above[side] + total[side]);
            }
        }
        comparison
    }

    /// A name that several heap locks share, so that only their line numbers tell them apart.
    pub fn namesakes(&self) -> Option<&'a str> {
        (0..2).find_map(|side| {
            let locks = self.locks.iter().filter_map(|one| one.locks[side]);
            let on_heap = locks.filter(|lock| lock.module.is_none() && lock.name.ends_with(')'));
            let mut seen = FxHashSet::default();
            on_heap.map(|lock| pairing::stem(&lock.name)).find(|&stem| !seen.insert(stem))
        })
    }

    /// The nodes from `node` to its root.
    pub fn path(&self, node: usize) -> impl Iterator<Item = &Node> {
        std::iter::successors(Some(&self.nodes[node]), |node| Some(&self.nodes[node.parent?]))
    }

    /// For each function from `node` to its root: its name, and that of the innermost of its loops on the path.
    pub fn functions(&self, node: usize) -> impl Iterator<Item = (&str, Option<&str>)> {
        let mut innermost = None;
        self.path(node).filter_map(move |node| {
            let name = &*self.names[node.name];
            if name.starts_with(loops::PREFIX) && node.parent.is_some() {
                innermost.get_or_insert(name);
                return None;
            }
            Some((name, innermost.take()))
        })
    }

    fn name(&mut self, name: String) -> usize {
        *self.name_indexes.entry(name).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() - 1
        })
    }

    fn child(&mut self, parent: Option<usize>, name: usize) -> usize {
        let repeats =
            |&parent: &usize| self.nodes[parent].name == name && self.names[name] == UNNAMED;
        parent.filter(repeats).unwrap_or_else(|| {
            *self.node_indexes.entry((parent, name)).or_insert_with(|| {
                let (own, total, heaviest) = Default::default();
                self.nodes.push(Node { parent, name, own, total, heaviest });
                self.nodes.len() - 1
            })
        })
    }

    fn add(&mut self, sides: Both<&Selection<'a>>, side: usize, measure: Measure, naming: Naming) {
        let selection = sides[side];
        let renamed = self.locks.iter().filter_map(|one| Some((one.locks[side]?, one.lock())));
        let renamed: FxHashMap<_, _> = renamed.map(|(old, new)| (&*old.name, &*new.name)).collect();
        let labels: Vec<_> = (0..selection.profile.frames.len() as u32)
            .map(|frame| {
                let name = match (selection.module(frame), &*selection.function(frame).name) {
                    (None, marker) => renamed.get(marker).copied().unwrap_or(marker).into(),
                    _ => portable_name(sides, side, frame, &naming.name(selection, frame)),
                };
                let place = selection.location(frame).filter(|_| naming.lines);
                let name = place.map_or(name.clone(), |place| format!("{name} ({place})"));
                (self.name(name), naming.all_frames || !selection.is_runtime(frame))
            })
            .collect();

        let contexts = &selection.profile.contexts;
        let values = selection.exclusive(measure, naming.all_frames);
        let mut is_caller = vec![false; contexts.len()];
        for (index, context) in contexts.iter().enumerate().rev() {
            if let Some(parent) = context.parent {
                is_caller[parent as usize] |= is_caller[index] || values[index] > 0;
            }
        }
        // For each context, the node beneath which its callees go.
        let mut callers: Vec<Option<usize>> = Vec::with_capacity(contexts.len());
        for ((context, value), is_caller) in contexts.iter().zip(values).zip(is_caller) {
            let parent = context.parent.and_then(|parent| callers[parent as usize]);
            let (name, is_shown) = labels[context.frame as usize];
            callers.push(if is_shown && is_caller {
                Some(self.child(parent, name))
            } else {
                parent
            });
            if value > 0 {
                let index = self.child(parent, name);
                let node = &mut self.nodes[index];
                node.own[side] += value;
                node.heaviest[side] = node.heaviest[side].max(Some((value, context.frame)));
            }
        }
    }
}
