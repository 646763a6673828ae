//! Values by source line, for each function.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, RangeInclusive};

use lockprof_profile::file::Metric;
use rustc_hash::FxHashMap;

use crate::tree::Naming;
use crate::{Filters, Measure, NoMatch, Selection, locks};

/// A longer section is shown only near those of its lines that have values.
const MAX_WHOLE_SECTION_LINES: u32 = 40;

/// A value for each measure.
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
    /// The values that arise in this function, or in the runtime and the lock wrappers that it
    /// calls.
    pub own: Values,
    /// These include callees, and count recursion once.
    pub total: Values,
    pub lines: BTreeMap<u32, Values>,
    /// From a lock to its unlock, for the sections that have blame.
    pub sections: Vec<RangeInclusive<u32>>,
}

impl Listing {
    /// The last line that has a value, or zero if none has.
    pub fn last_line(&self) -> u32 {
        self.lines.keys().next_back().copied().unwrap_or(0)
    }

    /// The lines that have values, the sections, and `context` lines around both. `file_lines` is the
    /// length of the source file.
    pub fn lines_to_show(&self, context: u32, file_lines: u32) -> BTreeSet<u32> {
        let short =
            self.sections.iter().filter(|one| one.end() - one.start() <= MAX_WHOLE_SECTION_LINES);
        let starts = self.sections.iter().map(|section| *section.start());
        let single_lines = self.lines.keys().copied().chain(starts).map(|line| line..=line);
        let around = single_lines.chain(short.cloned()).flat_map(|lines| {
            let end = lines.end().saturating_add(context).min(file_lines);
            lines.start().saturating_sub(context).max(1)..=end
        });
        around.chain(self.lines.keys().copied()).collect()
    }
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

/// The functions that have any value. Markers, such as `[hand-off]`, are not among them.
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
        let site = selection.roles.site(profile, sample.context);
        let mut frames = selection.frames(crate::loops::beneath(profile, site, sample.context));
        if let Some(frame) = frames.find(|&frame| {
            !is_runtime[frame as usize]
                && (!matches!(measure, Measure::Wall | Measure::Cause)
                    || selection.module(frame).is_some())
        }) {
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

/// The listings that have at least `min_percent` of any of `measures` as their own, in descending order
/// of `sort_by`. Returns up to `limit` of them, and how many more there were.
pub fn notable(
    selection: &Selection,
    naming: Naming,
    sort_by: Measure,
    measures: &[Measure],
    min_percent: f64,
    limit: usize,
) -> (Vec<Listing>, usize) {
    let totals: Vec<_> = measures.iter().map(|&one| (one, selection.total(one))).collect();
    let percent = |listing: &Listing| {
        let shares = totals.iter().map(|&(one, all)| listing.own[one] as f64 / all.max(1) as f64);
        100.0 * shares.fold(0.0, f64::max)
    };
    let mut listings = listings(selection, naming);
    listings.retain(|listing| percent(listing) > 0.0 && percent(listing) >= min_percent);
    listings.sort_by_key(|listing| {
        let waited = if sort_by == Measure::Blame { listing.own[Measure::Wait] } else { 0 };
        Reverse((listing.own[sort_by], waited, listing.own[Measure::Held]))
    });
    // The function that waited most matters more than a minor holder, so it takes the last place.
    let waiter = (0..listings.len()).max_by_key(|&at| listings[at].own[Measure::Wait]);
    if let Some(waiter) = waiter.filter(|&at| at >= limit && sort_by == Measure::Blame) {
        listings.swap(waiter, limit.saturating_sub(1));
    }
    let left_out = listings.split_off(limit.min(listings.len())).len();
    (listings, left_out)
}

/// The listings of the functions that match `patterns`, in descending order of `sort_by`.
pub fn matching(
    selection: &Selection,
    naming: Naming,
    sort_by: Measure,
    patterns: &[String],
) -> Result<Vec<Listing>, NoMatch> {
    let filters = Filters { functions: patterns.into(), ..Filters::default() };
    let is_chosen = filters.choose_functions(selection.profile)?;
    let mut listings = listings(selection, naming);
    listings.retain(|listing| listing.functions.iter().any(|&one| is_chosen[one as usize]));
    listings.sort_by_key(|one| Reverse((one.total[sort_by], one.total[Measure::Wait])));
    Ok(listings)
}

/// The listings of the program's own code, by source file. The runtime's are left out.
pub fn by_file(selection: &Selection, naming: Naming) -> BTreeMap<u32, Vec<Listing>> {
    let mut files: BTreeMap<u32, Vec<Listing>> = BTreeMap::new();
    for listing in listings(selection, naming) {
        if let Some(file) = listing.file.filter(|_| !selection.is_runtime(listing.frame)) {
            files.entry(file).or_default().push(listing);
        }
    }
    files
}
