//! The page: the viewer's markup, styles and script, with the profile as data.

use std::collections::BTreeSet;

use lockprof_analysis::lines::{self, Listing};
use lockprof_analysis::stacks::{self, Numbering};
use lockprof_analysis::tree::Naming;
use lockprof_analysis::{Location, Measure};
use serde_json::{Value, json};

use crate::arguments::{Export, Sources};
use crate::input::Subject;
use crate::report::json::{body, head, joined};
use crate::report::{Threshold, View, division_of_time, headline};
use crate::sources::{Source, expand_tabs};
use crate::text::{escape, fit, plural, say};

macro_rules! viewer {
    ($($name:literal),*) => { [$(include_str!(concat!("../../viewer/src/", $name))),*] };
}

const PARTS: [&str; 2] = viewer!("page.html", "viewer.css");
/// Each module comes after those that it imports.
const MODULES: &[&str] = &viewer!(
    "dom.js",
    "format.js",
    "model.js",
    "tree.js",
    "grid.js",
    "columns.js",
    "source.js",
    "tree-view.js",
    "flame-view.js",
    "flow.js",
    "table-views.js",
    "over-time.js",
    "heading.js",
    "frame.js",
    "main.js"
);
/// Source lines are cut to this length, since a generated file can be all one line.
const MAX_LINE_CHARACTERS: usize = 400;

/// A page in one file can import nothing, so the modules become one. Their names are all distinct.
fn script() -> String {
    let lines = MODULES.iter().flat_map(|module| module.lines());
    let mut is_in_import = false;
    let lines = lines.filter(|line| {
        let is_import = is_in_import || line.starts_with("import ");
        is_in_import = is_import && !line.ends_with(';');
        !is_import
    });
    lines.flat_map(|line| [line.strip_prefix("export ").unwrap_or(line), "\n"]).collect()
}

/// Spells out what would be invisible in a page, or would reorder the text around it.
fn spell_out(value: &mut Value) {
    match value {
        Value::String(text) => *text = escape(text).into(),
        Value::Array(items) => items.iter_mut().for_each(spell_out),
        Value::Object(fields) => fields.values_mut().for_each(spell_out),
        _ => {}
    }
}

/// The lines near the data, by path. The runtime's source is left out.
fn sources(subject: &Subject, options: &Sources) -> Value {
    let selection = &subject.selection;
    let (mut read, mut warnings) = (0, Vec::new());
    let files = lines::by_file(selection, subject.naming).into_iter().map(|(file, listings)| {
        let last = listings.iter().map(Listing::last_line).max();
        let source = Source::find(selection.profile, file, last.unwrap_or(0), options);
        let near = listings.iter().flat_map(|listing| source.near(listing, options.context));
        let lines = BTreeSet::from_iter(near).into_iter().filter_map(|number| {
            Some(json!([
                number,
                fit::truncate(&expand_tabs(source.line(number)?), MAX_LINE_CHARACTERS)
            ]))
        });
        let sections = listings.iter().flat_map(|listing| &listing.sections);
        read += u64::from(source.path.is_some());
        warnings.extend(source.warning.clone());
        json!({
            "path": selection.profile.files[file as usize],
            "warning": source.warning,
            "lines": Value::from_iter(lines),
            "sections": Value::from_iter(sections.map(|one| json!([one.start(), one.end()]))),
        })
    });
    let files = Value::from_iter(files);
    if let Some(first) = warnings.first() {
        let others = (warnings.len() > 1)
            .then(|| format!(" (and {} more, as the page says)", warnings.len() - 1));
        say(format_args!("warning: {first}{}", others.unwrap_or_default()));
    }
    if read > 0 {
        say(format_args!(
            "the page has lines from {}; --no-source leaves them out",
            plural(read, "source file")
        ));
    }
    files
}

/// The contexts and their values, in columns. `viewer/src/data.d.ts` describes them.
fn tree(subject: &Subject) -> Value {
    let (selection, profile) = (&subject.selection, subject.selection.profile);
    let sums = stacks::sums(selection, subject.naming.all_frames, |sample| sample.lock);
    let (contexts, places) =
        stacks::pruned(selection, sums.iter().map(|&((context, _), _)| context));
    let (mut frames, mut functions, mut files) =
        (Numbering::default(), Numbering::default(), Numbering::default());
    let contexts = Vec::from_iter(contexts.into_iter().map(|at| profile.contexts[at as usize]));
    let parents = contexts.iter().map(|one| one.parent.map_or(-1, |at| places[at as usize].into()));
    let parents = Vec::<i64>::from_iter(parents);
    let context_frames = Vec::from_iter(contexts.iter().map(|context| frames.of(context.frame)));

    let frames = frames.items.into_iter().map(|frame| {
        let name = |full_names| Naming { full_names, ..subject.naming }.name(selection, frame);
        let function =
            (name(false), name(true), selection.module(frame), selection.is_runtime(frame));
        match (functions.of(function), selection.location(frame)) {
            (function, Some(Location::Line { file, line })) => {
                json!([function, files.of(file), line])
            }
            (function, _) => json!([function, -1, 0]),
        }
    });
    let frames = Value::from_iter(frames);
    let functions = functions.items.into_iter().map(|(short, full, module, is_runtime)| {
        json!({ "short": short, "full": (full != short).then_some(full), "module": module, "isRuntime": is_runtime })
    });
    let mut locks = Numbering::default();
    let samples = sums.into_iter().flat_map(|((context, lock), values)| {
        let lock = lock.map_or(-1, |lock| locks.of(&profile.locks[lock as usize].name) as i64);
        let values = (0..).zip(values).filter(|&(_, ns)| ns > 0);
        let context = places[context as usize].into();
        values.flat_map(move |(metric, ns)| [context, lock, metric, ns as i64])
    });
    let samples = Vec::from_iter(samples);
    Value::from_iter([
        ("parents", parents.into()),
        ("contextFrames", context_frames.into()),
        ("frames", frames),
        ("functions", Value::from_iter(functions)),
        ("files", files.items.into()),
        ("samples", samples.into()),
        ("lockNames", Value::from_iter(locks.items.into_iter().cloned())),
    ])
}

pub fn render(subject: &Subject, options: &Export) -> String {
    let mut data = json!({
        "title": options.title,
        "answer": headline(subject),
        "basis": crate::report::speedup::basis(subject),
        "chains": Value::from_iter(crate::report::notable_chains(subject, None, subject.selection.effort.wait)),
        "time": division_of_time(subject),
        "wall_ns": lockprof_analysis::time::times(&subject.selection).total(),
        "stall": crate::report::longest_stall(subject),
        "command": subject.command(),
        "circumstances": subject.circumstances(),
        "filters": subject.filters(),
        "metrics": Measure::ALL.map(Measure::name),
        "fullNames": subject.naming.full_names,
        "byLine": subject.naming.lines,
        "sources": (!options.no_source).then(|| sources(subject, &options.sources)),
    });
    data = joined(joined(data, head(subject)), tree(subject));
    for view in [View::Locks, View::Pairs, View::Candidates, View::Threads, View::Processes] {
        data = joined(data, body(subject, view, Threshold(0.0)).1);
    }
    spell_out(&mut data);

    let ([markup, styles], script) = (PARTS, script());
    // Only `<` can end a script element, or start a comment in one.
    let data = data.to_string().replace('<', "\\u003c");
    let link = r#"<link rel="stylesheet" href="viewer.css" />"#;
    let scripts = format!(
        "<script id=\"data\" type=\"application/json\">{data}</script>\n<script type=\"module\">\n{script}</script>"
    );
    markup.replacen(link, &format!("<style>\n{styles}</style>"), 1).replacen(
        r#"<script type="module" src="main.js"></script>"#,
        &scripts,
        1,
    )
}
