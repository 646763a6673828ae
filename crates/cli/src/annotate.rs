//! `lockprof annotate`: source lines with their values beside them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use lockprof_analysis::Measure;
use lockprof_analysis::lines::{self, Listing, Values};
use lockprof_analysis::names::base_name;
use serde_json::{Value, json};

use crate::arguments::Annotate;
use crate::input::{self, Subject, no_match};
use crate::report::json::{head, joined};
use crate::report::{time_lost, write_heading};
use crate::sources::{self, Source, expand_tabs};
use crate::text::{Cell, Page, Style, duration, json_line, plural, print};

/// Unless functions are named or `--min-percent` is given, this many are shown, of at least this share.
const DEFAULT_LIMIT: usize = 5;
const DEFAULT_MIN_PERCENT: f64 = 1.0;

struct Annotation<'a> {
    subject: &'a Subject<'a>,
    options: &'a Annotate,
    columns: Vec<Measure>,
    listings: Vec<Listing>,
    /// How many more there were to show.
    left_out: usize,
    sources: HashMap<u32, Source>,
}

pub fn run(options: &Annotate) -> Result<()> {
    sources::check(&options.sources)?;
    // When the shell expands `-i *.data`, all the files but the first arrive as positional words.
    let (files, functions): (Vec<_>, Vec<_>) =
        options.words.iter().partition(|word| input::is_profile(Path::new(word)));
    let files = Vec::from_iter(files.into_iter().map(PathBuf::from));
    let functions = Vec::from_iter(functions.into_iter().map(|word| word.to_string_lossy().into()));
    let loaded = input::load(&options.inputs.and(&files), &options.query)?;
    let subject = Subject::new(&loaded, &options.query)?;
    let annotation = Annotation::new(&subject, options, functions)?;
    print(if options.json { json_line(&annotation.json()) } else { annotation.text() })
}

impl<'a> Annotation<'a> {
    fn new(subject: &'a Subject, options: &'a Annotate, functions: Vec<String>) -> Result<Self> {
        let (selection, first) = (&subject.selection, subject.measure);
        let mut columns = vec![Measure::Blame, Measure::Wait];
        columns.extend(subject.window.is_none().then_some(Measure::Held));
        columns.splice(..0, subject.has_causes().then_some(Measure::Cause));
        columns.extend(Some(first).filter(|first| !columns.contains(first)));
        let (listings, left_out) = if functions.is_empty() {
            let percent = options.min_percent.unwrap_or(DEFAULT_MIN_PERCENT);
            let limit = if options.min_percent.is_some() { usize::MAX } else { DEFAULT_LIMIT };
            lines::notable(selection, subject.naming, first, &columns, percent, limit)
        } else {
            let listings = lines::matching(selection, subject.naming, first, &functions);
            let listings = listings.map_err(|error| no_match(&error))?;
            if listings.is_empty() {
                let names = functions.join("', '");
                bail!("nothing was measured in '{names}'; try --waits all, or no filter");
            }
            (listings, 0)
        };

        let mut last_lines = HashMap::new();
        for (file, listing) in listings.iter().filter_map(|one| Some((one.file?, one))) {
            let last = last_lines.entry(file).or_insert(0);
            *last = listing.last_line().max(*last);
        }
        let find =
            |(file, last)| (file, Source::find(selection.profile, file, last, &options.sources));
        let sources = last_lines.into_iter().map(find).collect();
        Ok(Self { subject, options, columns, listings, left_out, sources })
    }

    fn text(&self) -> String {
        let (subject, mut page) = (self.subject, Page::for_stdout());
        write_heading(
            &mut page,
            subject,
            &time_lost(subject, subject.selection.total(Measure::Wait)),
        );
        for listing in &self.listings {
            page.end_line();
            self.write(&mut page, listing);
        }
        if self.left_out > 0 {
            let more = plural(self.left_out as u64, "more function");
            page.end_line();
            page.sentence(&format!("… {more}: name one, or give --min-percent."), Style::Dim);
        }
        for warning in subject.warnings() {
            page.sentence(&format!("warning: {warning}"), Style::Warning);
        }
        page.into_text()
    }

    fn write(&self, page: &mut Page, listing: &Listing) {
        let selection = &self.subject.selection;
        let name =
            Cell::name(self.subject.naming.name(selection, listing.frame)).style(Style::Bold);
        let Some(file) = listing.file else {
            let module = base_name(selection.module(listing.frame).unwrap_or_default());
            page.rows(vec![vec![name.place(Some(module))]]);
            let values = self.columns.iter().filter(|&&column| listing.total[column] > 0);
            let values =
                values.map(|&one| format!("{} of {}", duration(listing.total[one]), one.name()));
            let values = Some(Vec::from_iter(values).join(", ")).filter(|text| !text.is_empty());
            let advice = match selection.module_has_lines(listing.frame) {
                true => format!("the debug information of {module} leaves this code out"),
                false => format!("record with debug symbols for {module}, or build it with -g"),
            };
            let note = format!("{} without lines: {advice}.", values.unwrap_or("Code".into()));
            return page.sentence(&note, Style::Dim);
        };
        let source = &self.sources[&file];
        let path = source.path.as_ref().map(|path| path.display().to_string());
        let path = path.unwrap_or_else(|| selection.profile.files[file as usize].clone());
        let encoding = if source.is_latin_1 { " (read as Latin-1)" } else { "" };
        page.rows(vec![vec![name.place(Some(path + encoding))]]);
        if let Some(warning) = &source.warning {
            page.sentence(&format!("warning: {warning}"), Style::Warning);
        }

        let hottest = listing.lines.values().map(|values| values[self.subject.measure]).max();
        let (mut rows, mut previous) = (Vec::new(), None);
        for number in source.near(listing, self.options.sources.context) {
            if previous.replace(number).is_some_and(|previous| previous + 1 < number) {
                let blanks = self.columns.iter().map(|_| Cell::number(""));
                rows.push(blanks.chain([Cell::number("⋮").style(Style::Dim)]).collect());
            }
            let values = listing.lines.get(&number).copied().unwrap_or_default();
            let is_hottest = Some(values[self.subject.measure]) == hottest.filter(|&ns| ns > 0);
            let style = if is_hottest { Style::Hot } else { Style::Plain };
            let times = self.columns.iter().map(|&column| match values[column] {
                0 => Cell::number(""),
                ns => Cell::number(duration(ns)).style(style),
            });
            let text = expand_tabs(source.line(number).unwrap_or_default());
            let code = Cell::code(text).indent(bracket(listing, number).into()).style(style);
            let line = Cell::number(number.to_string()).style(Style::Dim);
            rows.push(times.chain([line, code]).collect());
        }
        let headings = self.columns.iter().map(|column| column.name()).chain(["line"]);
        page.table(&Vec::from_iter(headings), rows);
    }

    fn json(&self) -> Value {
        let selection = &self.subject.selection;
        let times = |values: Values| {
            Value::from_iter(Measure::ALL.map(|one| (format!("{}_ns", one.name()), values[one])))
        };
        let function = |listing: &Listing| {
            let source = listing.file.map(|file| &self.sources[&file]);
            let lines = source.into_iter().flat_map(|source| {
                source.near(listing, self.options.sources.context).into_iter().map(|number| {
                    let values = listing.lines.get(&number).copied().unwrap_or_default();
                    joined(json!({ "line": number, "text": source.line(number) }), times(values))
                })
            });
            let place = json!({
                "function": self.subject.naming.name(selection, listing.frame),
                "module": selection.module(listing.frame),
                "file": listing.file.map(|file| &selection.profile.files[file as usize]),
                "read_from": source.and_then(|one| Some(one.path.as_ref()?.to_string_lossy())),
                "source": source.map(|source| source.state.name()),
            });
            joined(joined(place, times(listing.total)), json!({ "lines": Value::from_iter(lines) }))
        };
        let functions = Value::from_iter(self.listings.iter().map(function));
        joined(
            joined(json!({ "view": "annotate" }), head(self.subject)),
            json!({ "functions": functions }),
        )
    }
}

/// The part of a bracket that goes beside `line`. A bracket spans a section, from lock to unlock.
fn bracket(listing: &Listing, line: u32) -> &'static str {
    let around = || listing.sections.iter().filter(|section| section.contains(&line));
    match (around().any(|one| *one.start() < line), around().any(|one| *one.end() > line)) {
        (false, true) => "┌ ",
        (true, true) => "│ ",
        (true, false) => "└ ",
        (false, false) => "  ",
    }
}
