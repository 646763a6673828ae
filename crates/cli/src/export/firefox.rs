//! The Firefox Profiler's processed format, with a track for each metric.
//!
//! Weights are milliseconds with a fraction, which keeps both a microsecond and a month. The
//! fxprof-processed-profile crate has 32-bit whole weights and no lines, so it is not used.

use lockprof_analysis::names::base_name;
use lockprof_analysis::stacks::{self, Numbering};
use lockprof_analysis::{Measure, runs};
use serde_json::{Value, json};

use crate::input::Subject;
use crate::text::escape;

/// The profiler upgrades this to its own.
const FORMAT_VERSION: u32 = 55;
const LIBRARY: u32 = 1;
/// The first must be grey.
const CATEGORIES: [(&str, &str); 3] =
    [("Runtime", "grey"), ("Program", "orange"), ("Marker", "blue")];

fn milliseconds(ns: u64) -> f64 {
    ns as f64 / 1e6
}

fn column<T, V: Into<Value>>(rows: &[T], field: impl FnMut(&T) -> V) -> Value {
    rows.iter().map(field).collect()
}

fn empty_table(columns: &[&str]) -> Value {
    columns.iter().map(|&name| (name, json!([]))).chain([("length", json!(0))]).collect()
}

/// `leaves` are contexts with their values.
fn track(subject: &Subject, measure: Measure, id: usize, leaves: &[(u32, u64)]) -> Value {
    let (selection, profile) = (&subject.selection, subject.selection.profile);
    let (contexts, places) = stacks::pruned(selection, leaves.iter().map(|&(context, _)| context));
    let (mut strings, mut functions) = (Numbering::<String>::default(), Numbering::default());
    let (mut frames, mut resources) = (Numbering::default(), Numbering::default());

    let mut depths: Vec<u32> = Vec::with_capacity(contexts.len());
    let stack_frames = column(&contexts, |&context| {
        let context = profile.contexts[context as usize];
        let caller = context.parent.filter(|_| profile.frames[context.frame as usize].inlined);
        let depth = caller.map_or(0, |caller| depths[places[caller as usize] as usize] + 1);
        depths.push(depth);
        frames.of((context.frame, depth))
    });
    let frames = frames.items;
    let mut string = |text: &str| strings.of(escape(text).into());
    let frame_functions = column(&frames, |&(frame, _)| {
        let file = profile.frames[frame as usize].file;
        let file = file.map(|file| string(&profile.files[file as usize]));
        let resource = selection.function(frame).module.map(|module| resources.of(module));
        functions.of((string(&subject.naming.name(selection, frame)), file, resource))
    });
    let (functions, resources) = (functions.items, resources.items);
    let resource_names =
        column(&resources, |&at| string(base_name(&profile.modules[at as usize].path)));

    // A profile has no timeline, so the samples are laid end to end.
    let mut elapsed = 0;
    let times = column(leaves, |&(_, ns)| {
        elapsed += ns;
        milliseconds(elapsed - ns)
    });
    let null = |_: &_| Value::Null;
    json!({
        "name": measure.name(),
        "processName": escape(&subject.command()),
        "processType": "default",
        "isMainThread": false,
        "pid": "1",
        "tid": id,
        "processStartupTime": 0,
        "processShutdownTime": null,
        "registerTime": 0,
        "unregisterTime": milliseconds(elapsed),
        "pausedRanges": [],
        "samples": {
            "length": leaves.len(),
            "weightType": "tracing-ms",
            "stack": column(leaves, |&(context, _)| places[context as usize]),
            "weight": column(leaves, |&(_, ns)| milliseconds(ns)),
            "time": times,
        },
        "stackTable": {
            "length": contexts.len(),
            "frame": stack_frames,
            "prefix": column(&contexts, |&at| profile.contexts[at as usize].parent.map(|up| places[up as usize])),
        },
        "frameTable": {
            "length": frames.len(),
            "func": frame_functions,
            "inlineDepth": column(&frames, |&(_, depth)| depth),
            "line": column(&frames, |&(at, _)| Some(profile.frames[at as usize].line).filter(|&line| line > 0)),
            "category": column(&frames, |&(at, _)| match selection.module(at) {
                None => 2,
                Some(_) => u32::from(!selection.is_runtime(at)),
            }),
            "subcategory": column(&frames, |_| 0),
            "address": column(&frames, |_| -1),
            "innerWindowID": column(&frames, |_| 0),
            "nativeSymbol": column(&frames, null),
            "column": column(&frames, null),
        },
        "funcTable": {
            "length": functions.len(),
            "name": column(&functions, |function| function.0),
            "fileName": column(&functions, |function| function.1),
            "resource": column(&functions, |function| function.2.map_or(-1, |at| at as i64)),
            "isJS": column(&functions, |_| false),
            "relevantForJS": column(&functions, |_| false),
            "lineNumber": column(&functions, |_| Value::Null),
            "columnNumber": column(&functions, |_| Value::Null),
        },
        "resourceTable": {
            "length": resources.len(),
            "lib": resources,
            "name": resource_names,
            "host": column(&resources, |_| Value::Null),
            "type": column(&resources, |_| LIBRARY),
        },
        "nativeSymbols": empty_table(&["address", "functionSize", "libIndex", "name"]),
        "markers": empty_table(&["category", "data", "endTime", "name", "phase", "startTime"]),
        "stringArray": strings.items,
    })
}

pub fn render(subject: &Subject, title: Option<&str>) -> Value {
    let profile = subject.selection.profile;
    let mut sums = stacks::sums(&subject.selection, subject.naming.all_frames, |_| ());
    sums.sort_unstable();
    let mut measures = Measure::ALL;
    measures.sort_by_key(|&measure| measure != subject.measure);
    let tracks = measures.into_iter().zip(1..).filter_map(|(measure, id)| {
        let leaves =
            sums.iter().map(|((context, ()), values)| (*context, values[measure as usize]));
        let leaves: Vec<_> = leaves.filter(|&(_, ns)| ns > 0).collect();
        (id == 1 || !leaves.is_empty()).then(|| track(subject, measure, id, &leaves))
    });
    let tracks = Vec::from_iter(tracks);
    let libraries = column(&profile.modules, |module| {
        let (path, name) = (escape(&module.path), escape(base_name(&module.path)));
        json!({
            "name": name, "debugName": name, "path": path, "debugPath": path,
            "breakpadId": "", "codeId": null, "arch": "x86_64",
        })
    });
    let categories = CATEGORIES
        .map(|(name, color)| json!({ "name": name, "color": color, "subcategories": ["Other"] }));
    let meta = json!({
        "version": 24,
        "preprocessedProfileVersion": FORMAT_VERSION,
        "product": escape(title.unwrap_or(&subject.command())),
        "importedFrom": "lockprof",
        "startTime": milliseconds(runs::started_ns(profile)),
        "interval": 1,
        "processType": 0,
        "symbolicated": true,
        "symbolicationNotSupported": true,
        "usesOnlyOneStackType": true,
        "sourceCodeIsNotOnSearchfox": true,
        "keepProfileThreadOrder": true,
        "initialVisibleThreads": Vec::from_iter(0..tracks.len()),
        "initialSelectedThreads": [0],
        "categories": categories,
        "markerSchema": [],
    });
    let parts =
        [("meta", meta), ("libs", libraries), ("threads", tracks.into()), ("pages", json!([]))];
    Value::from_iter(parts)
}
