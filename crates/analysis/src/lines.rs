//! Values by source line, for each function.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, RangeInclusive};

use lockprof_profile::file::Metric;
use rustc_hash::FxHashMap;

use crate::tree::Naming;
use crate::{Measure, Selection, locks};

/// One for each measure.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Values([u64; Measure::ALL.len()]);

impl Index<Measure> for Values {
    type Output = u64;

    fn index(&self, measure: Measure) -> &u64 {
        &self.0[measure as usize]
    }
}

impl Values {
    fn add(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, ns)| *sum += ns);
    }
}

/// The part of a function that is in one file.
#[derive(Default)]
pub struct Listing {
    /// One of its frames.
    pub frame: u32,
    /// The instances of a template share a listing, unless names are in full.
    pub functions: BTreeSet<u32>,
    /// `None` for code without lines.
    pub file: Option<u32>,
    /// What arises here, or in the runtime and the lock wrappers that it calls.
    pub own: Values,
    /// These include callees, and count recursion once.
    pub total: Values,
    pub lines: BTreeMap<u32, Values>,
    /// From a lock to its unlock, for the sections that have blame.
    pub sections: Vec<RangeInclusive<u32>>,
}

struct Walk {
    inclusive: Vec<Values>,
    first_child: Vec<Option<u32>>,
    next_sibling: Vec<Option<u32>>,
    /// For each frame, its listing and a number for its line there.
    places: Vec<(usize, usize)>,
    /// Whether each listing, and each line, is on the path that is being walked.
    is_open: [Vec<bool>; 2],
}

impl Walk {
    fn visit(&mut self, selection: &Selection, context: u32, listings: &mut [Listing]) {
        let (frame, values) = (selection.frame_of(context), self.inclusive[context as usize]);
        let (index, line) = self.places[frame as usize];
        let was_open = [(0, index), (1, line)]
            .map(|(list, at)| std::mem::replace(&mut self.is_open[list][at], true));
        let listing = &mut listings[index];
        if !was_open[0] {
            listing.total.add(values);
        }
        if !was_open[1] && listing.file.is_some() {
            let number = selection.profile.frames[frame as usize].line;
            listing.lines.entry(number).or_default().add(values);
        }
        let mut next = self.first_child[context as usize];
        while let Some(child) = next {
            self.visit(selection, child, listings);
            next = self.next_sibling[child as usize];
        }
        [self.is_open[0][index], self.is_open[1][line]] = was_open;
    }
}

/// The functions that have any value. Markers are not among them.
pub fn listings(selection: &Selection, naming: Naming) -> Vec<Listing> {
    let profile = selection.profile;
    let (mut listings, mut indexes, mut lines) =
        (Vec::new(), FxHashMap::default(), FxHashMap::default());
    let places = (profile.frames.iter().zip(0..)).map(|(one, frame)| {
        let file = one.file.filter(|_| one.line > 0);
        let key = (naming.name(selection, frame), file, selection.module(frame).is_some());
        let index = *indexes.entry(key).or_insert_with(|| {
            listings.push(Listing { frame, file, ..Listing::default() });
            listings.len() - 1
        });
        listings[index].functions.insert(one.function);
        let next = lines.len();
        (index, *lines.entry((index, one.line)).or_insert(next))
    });
    let places: Vec<_> = places.collect();

    let count = profile.contexts.len();
    let mut inclusive = vec![Values::default(); count];
    let is_runtime = Vec::from_iter((0..places.len() as u32).map(|at| selection.is_runtime(at)));
    for sample in &profile.samples {
        let Some(measure) = selection.measure_of(sample) else { continue };
        inclusive[sample.context as usize].0[measure as usize] += sample.value;
        let mut frames = selection.frames(selection.roles.site(profile, sample.context));
        if let Some(frame) = frames.find(|&frame| !is_runtime[frame as usize]) {
            listings[places[frame as usize].0].own.0[measure as usize] += sample.value;
        }
    }
    let (mut first_child, mut next_sibling, mut roots) =
        (vec![None; count], vec![None; count], Vec::new());
    for (index, context) in profile.contexts.iter().enumerate().rev() {
        match (inclusive[index], context.parent) {
            (values, _) if values == Values::default() => {}
            (values, Some(parent)) => {
                inclusive[parent as usize].add(values);
                next_sibling[index] = first_child[parent as usize].replace(index as u32);
            }
            (_, None) => roots.push(index as u32),
        }
    }

    for site in locks::sites(selection, Metric::Blame) {
        let index = places[site.frame as usize].0;
        let start = site.acquired.filter(|&start| places[start as usize].0 == index);
        let line = |frame: u32| profile.frames[frame as usize].line;
        let section = start.map(|start| line(start)..=line(site.frame));
        listings[index].sections.extend(section.filter(|lines| lines.start() < lines.end()));
    }
    let is_open = [vec![false; listings.len()], vec![false; lines.len()]];
    let mut walk = Walk { inclusive, first_child, next_sibling, places, is_open };
    roots.into_iter().for_each(|root| walk.visit(selection, root, &mut listings));
    listings.retain(|one| one.total != Values::default() && selection.module(one.frame).is_some());
    listings
}
