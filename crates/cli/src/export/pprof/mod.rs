//! The pprof export: every metric as a sample type, with locks and threads as labels.
//!
//! A function has no system name. Given one, pprof would demangle it anew, and strip from C++ and
//! Rust names whatever is between brackets.

mod schema;

use lockprof_analysis::names::base_name;
use lockprof_analysis::stacks::{self, Numbering};
use lockprof_analysis::{Measure, runs};
use prost::Message;

use crate::input::Subject;
use crate::text::escape;
use schema::{Function, Label, Line, Location, Mapping, Profile, Sample, ValueType};

/// Addresses are those of a module's file, so every mapping starts at zero. No file is this large.
const ADDRESS_LIMIT: u64 = 1 << 47;

struct Strings(Numbering<String>);

impl Strings {
    fn of(&mut self, text: &str) -> u64 {
        self.0.of(escape(text).into()) as u64
    }

    fn time(&mut self, name: &str) -> ValueType {
        ValueType { name: self.of(name), unit: self.of("nanoseconds") }
    }
}

fn mappings(subject: &Subject, strings: &mut Strings) -> Vec<Mapping> {
    let mut modules = Vec::from_iter(subject.selection.profile.modules.iter().zip(1..));
    // pprof takes the first for the program.
    modules.sort_by_key(|(module, _)| base_name(&module.path).contains(".so"));
    let mappings = modules.into_iter().map(|(module, id)| Mapping {
        id,
        memory_limit: ADDRESS_LIMIT,
        path: strings.of(&module.path),
        build_id: strings
            .of(&String::from_iter(module.build_id.iter().map(|byte| format!("{byte:02x}")))),
        has_functions: true,
        has_files: true,
        has_lines: true,
        has_inlined_frames: true,
    });
    mappings.collect()
}

/// `frames` are those of one address, innermost first.
fn location(
    subject: &Subject,
    (frames, id): (Vec<u32>, u64),
    strings: &mut Strings,
    functions: &mut Numbering<(u64, u64)>,
) -> Location {
    let (selection, profile) = (&subject.selection, subject.selection.profile);
    let lines = frames.iter().map(|&index| {
        let frame = profile.frames[index as usize];
        let file = frame.file.map_or(0, |file| strings.of(&profile.files[file as usize]));
        let name = strings.of(&subject.naming.name(selection, index));
        Line { function: 1 + functions.of((name, file)) as u64, line: frame.line.into() }
    });
    let mapping = selection.function(frames[0]).module.map_or(0, |module| 1 + u64::from(module));
    Location {
        id,
        mapping,
        address: profile.frames[frames[0] as usize].address,
        lines: lines.collect(),
    }
}

pub fn render(subject: &Subject) -> std::io::Result<Vec<u8>> {
    let (selection, profile) = (&subject.selection, subject.selection.profile);
    let mut strings = Strings(Numbering::default());
    strings.of("");
    // A sum of profiles folds threads together, so its samples get no thread label.
    let thread = |index: Option<u32>| {
        index
            .filter(|_| selection.by_thread.is_none())
            .map(|at| &*profile.threads[at as usize].name)
    };
    let sums = stacks::sums(selection, subject.naming.all_frames, |sample| {
        (sample.lock, thread(sample.thread))
    });

    // For each context, its location and the context that called that.
    let (mut addresses, mut steps) = (Numbering::default(), vec![None; profile.contexts.len()]);
    let mut step = |context: u32| {
        *steps[context as usize].get_or_insert_with(|| {
            let (mut frames, mut next) = (Vec::new(), Some(context));
            while let Some(at) = next.map(|at| profile.contexts[at as usize]) {
                frames.push(at.frame);
                next = at.parent;
                if !profile.frames[at.frame as usize].inlined {
                    break;
                }
            }
            (1 + addresses.of(frames) as u64, next)
        })
    };
    let samples = sums.into_iter().map(|((context, (lock, thread)), values)| {
        let stack =
            std::iter::successors(Some(step(context)), |&(_, caller)| caller.map(&mut step));
        let lock = lock.map(|lock| &*profile.locks[lock as usize].name);
        let labels = [("lock", lock), ("thread", thread)].into_iter().filter_map(|(key, text)| {
            Some(Label {
                key: strings.of(key),
                text: strings.of(text.filter(|text| !text.is_empty())?),
            })
        });
        let locations = stack.map(|(location, _)| location).collect();
        Sample { locations, values: values.into(), labels: labels.collect() }
    });
    let samples = samples.collect();
    let mut functions = Numbering::default();
    let locations = (addresses.items.into_iter().zip(1..))
        .map(|address| location(subject, address, &mut strings, &mut functions))
        .collect();
    let functions = functions.items.into_iter().zip(1..);

    let comments = [subject.command()].into_iter().chain(subject.warnings());
    let message = Profile {
        sample_types: Measure::ALL.map(|measure| strings.time(measure.name())).into(),
        default_sample_type: strings.of(subject.measure.name()),
        samples,
        mappings: mappings(subject, &mut strings),
        locations,
        functions: functions.map(|((name, file), id)| Function { id, name, file }).collect(),
        time_ns: runs::started_ns(profile),
        duration_ns: runs::duration_ns(profile),
        period_type: Some(strings.time("cpu")),
        period: profile.runs.iter().map(|run| run.period_ns).max().unwrap_or(0),
        comments: comments.map(|comment| strings.of(&comment)).collect(),
        strings: strings.0.items,
    };
    super::gzipped(&message.encode_to_vec())
}
