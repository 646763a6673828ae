//! Finding a profile's source files on this machine, and warning if they may have changed.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, bail};
use lockprof_analysis::lines::Listing;
use lockprof_analysis::sources::Text;
use lockprof_profile::file::Profile;
use unicode_width::UnicodeWidthChar;

use crate::arguments::Sources;
use crate::text::cause;

const TAB: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Same,
    /// The profile has no checksum for it, and there is no sign that it has changed.
    Unchecked,
    MayHaveChanged,
    Changed,
    Missing,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Same => "same",
            Self::Unchecked => "unchecked",
            Self::MayHaveChanged => "may have changed",
            Self::Changed => "changed",
            Self::Missing => "missing",
        }
    }
}

pub struct Source {
    /// Where it was read.
    pub path: Option<PathBuf>,
    pub state: State,
    /// What is wrong, as a sentence without its full stop.
    pub warning: Option<String>,
    pub is_latin_1: bool,
    lines: Vec<String>,
}

pub fn check(options: &Sources) -> Result<()> {
    if let Some(absent) = options.source_dir.iter().find(|path| !path.is_dir()) {
        bail!("--source-dir {} is not a directory", absent.display());
    }
    if let Some((_, absent)) =
        options.source_map.iter().find(|(_, new)| !Path::new(".").join(new).exists())
    {
        bail!("--source-map leads to {}, which does not exist", absent.display());
    }
    Ok(())
}

/// Removes `.` and `..`, which a build in another directory leaves in its paths.
fn normalise(path: &Path) -> PathBuf {
    let mut normalised = PathBuf::new();
    for part in path.components().filter(|&part| part != Component::CurDir) {
        if part != Component::ParentDir || normalised.file_name().is_none() || !normalised.pop() {
            normalised.push(part);
        }
    }
    normalised
}

/// `directory` joined with each suffix of `path`, longest first.
fn with_suffixes(directory: &Path, path: &Path) -> impl Iterator<Item = PathBuf> {
    let parts: Vec<_> =
        path.components().filter(|one| matches!(one, Component::Normal(_))).collect();
    (0..parts.len()).map(move |start| directory.join(PathBuf::from_iter(&parts[start..])))
}

fn search_paths(recorded: &Path, options: &Sources) -> Vec<PathBuf> {
    let path = normalise(recorded);
    let mapped = options.source_map.iter().filter_map(|(old, new)| {
        let rest =
            path.strip_prefix(normalise(old)).or_else(|_| recorded.strip_prefix(old)).ok()?;
        Some(new.join(rest).components().collect())
    });
    let searched = options.source_dir.iter().flat_map(|directory| with_suffixes(directory, &path));
    mapped.chain(searched).chain([recorded.into(), path.clone()]).collect()
}

impl Source {
    /// `last_line` is the highest line of the file that the profile refers to.
    pub fn find(profile: &Profile, file: u32, last_line: u32, options: &Sources) -> Self {
        let name = &profile.files[file as usize];
        let known: Vec<_> = profile.sources.iter().filter(|source| source.file == file).collect();
        let is_known = |(_, text): &(PathBuf, Text)| {
            let checksum = text.checksum();
            known.iter().any(|source| source.checksum == checksum)
        };
        let read = |path: PathBuf| Text::read(&path).ok().map(|text| (path, text));
        let search_paths = search_paths(Path::new(name), options);
        // A file under the current directory is only a guess, so it is used only if its checksum
        // matches.
        let guesses = with_suffixes(Path::new(""), Path::new(name)).filter(|_| !known.is_empty());
        let same = search_paths.iter().cloned().chain(guesses).filter_map(read).find(is_known);
        let is_same = same.is_some();
        let Some((path, text)) = same.or_else(|| search_paths.iter().cloned().find_map(read))
        else {
            return Self::missing(name, &search_paths);
        };

        let began = profile.runs.iter().map(|run| run.started_ns).max().filter(|&ns| ns > 0);
        let saved = path.metadata().and_then(|file| file.modified()).ok();
        let is_later = saved
            .zip(began)
            .is_some_and(|(saved, ns)| saved > UNIX_EPOCH + Duration::from_nanos(ns));
        let (state, why) = if !is_same && !known.is_empty() {
            (State::Changed, "has changed since the recording")
        } else if last_line as usize > text.lines.len() {
            (State::Changed, "is shorter than when the program was built")
        } else if known.iter().any(|source| source.checksum != known[0].checksum) {
            (State::MayHaveChanged, "was not the same in all of these recordings")
        } else if known.iter().any(|source| source.is_newer_than_module) {
            (State::MayHaveChanged, "was saved after the program was built")
        } else if !is_same && is_later && path == Path::new(name) {
            (State::MayHaveChanged, "was saved after the recording")
        } else {
            (if is_same { State::Same } else { State::Unchecked }, "")
        };
        let warning = format!("{} {why}, so its lines may have moved", path.display());
        let warning = Some(warning).filter(|_| !why.is_empty());
        Self { path: Some(path), state, warning, is_latin_1: text.is_latin_1, lines: text.lines }
    }

    fn missing(name: &str, search_paths: &[PathBuf]) -> Self {
        let read_error = search_paths.iter().find_map(|path| {
            let error =
                Text::read(path).err().filter(|error| error.kind() != ErrorKind::NotFound)?;
            Some(format!("{} cannot be read: {}", path.display(), cause(&error)))
        });
        let absence =
            format!("{name} is missing; say where it is with --source-map or --source-dir");
        let warning = read_error.or(Some(absence));
        Self { path: None, state: State::Missing, warning, is_latin_1: false, lines: Vec::new() }
    }

    pub fn line(&self, number: u32) -> Option<&str> {
        self.lines.get((number as usize).checked_sub(1)?).map(String::as_str)
    }

    /// The lines of `listing` that have data, its sections, and `context` lines around them.
    pub fn near(&self, listing: &Listing, context: u32) -> BTreeSet<u32> {
        listing.lines_to_show(context, self.lines.len() as u32)
    }
}

/// Replaces tabs and page breaks with spaces.
pub fn expand_tabs(line: &str) -> String {
    let (mut text, mut column) = (String::new(), 0);
    for character in line.trim_end().chars() {
        let spaces = match character {
            '\t' => TAB - column % TAB,
            '\x0c' => 1,
            _ => 0,
        };
        text.extend(std::iter::repeat_n(' ', spaces).chain((spaces == 0).then_some(character)));
        column += spaces.max(character.width().unwrap_or(0));
    }
    text
}

#[test]
fn a_map_takes_whole_directories_and_a_search_takes_the_longest_end_first() {
    let options = Sources {
        source_map: vec![
            ("/build/ap".into(), "/wrong".into()),
            ("/build/app/".into(), "/me".into()),
        ],
        source_dir: vec!["/src".into()],
        context: 0,
    };
    let found = search_paths(Path::new("/build/app/obj/../a.c"), &options);
    let expected = ["/me/a.c", "/src/build/app/a.c", "/src/app/a.c", "/src/a.c"];
    assert_eq!(found[..4], expected.map(PathBuf::from));
    assert_eq!(expand_tabs("a\t表\tb\x0c "), "a       表      b");
}
