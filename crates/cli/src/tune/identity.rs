//! Telling whether the runs of an unfinished search still count.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::{Value, json};

use crate::arguments::Tune;

/// The last time that any file named in the program's arguments was changed. If the program itself
/// wrote the file, the journal is newer than that; if the user has edited it since, it is not.
pub fn last_change(options: &Tune) -> Option<SystemTime> {
    let words = options.command[1..].iter().filter_map(|word| word.to_str());
    let paths = words.flat_map(|word| [word].into_iter().chain(word.split([' ', '=', '<'])));
    let inputs = paths.map(Path::new).filter(|&path| Some(path) != options.result.as_deref());
    let files = inputs.filter_map(|path| path.metadata().ok()).filter(|file| file.is_file());
    files.filter_map(|file| file.modified().ok()).filter(|&time| time <= SystemTime::now()).max()
}

/// Everything that must stay the same for earlier runs to count. An argument may name a file that
/// the program writes, so only the arguments that are executable have their size and time included.
pub fn of(options: &Tune, stdin: &Path) -> Value {
    let stamp = |path: &Path| {
        path.metadata()
            .ok()
            .filter(|file| file.is_file())
            .map(|file| (file.len(), file.mtime(), file.mtime_nsec()))
    };
    let is_program = |path: &PathBuf| path.metadata().is_ok_and(|file| file.mode() & 0o111 != 0);
    let text = |word: &OsStr| word.to_string_lossy().into_owned();
    let in_path = std::env::var_os("PATH")
        .map(|list| Vec::from_iter(std::env::split_paths(&list)))
        .unwrap_or_default();
    let found =
        in_path.into_iter().map(|directory| directory.join(&options.command[0])).find(is_program);
    let scripts = options
        .score
        .iter()
        .flat_map(|score| Vec::from_iter(text(score).split_whitespace().map(PathBuf::from)));
    let programs =
        options.command.iter().map(PathBuf::from).filter(is_program).chain(found).chain(scripts);
    json!({
        "release": env!("CARGO_PKG_VERSION"),
        "directory": std::env::current_dir().ok().map(|path| text(path.as_os_str())),
        "command": options.command_words(),
        "programs": Vec::from_iter(programs.filter_map(|path| stamp(&path))),
        "stdin": (text(stdin.as_os_str()), stamp(stdin)),
        "compare": format!("{:?}", options.compare),
        "ignored": Vec::from_iter(options.ignore_lines.iter().map(|pattern| pattern.as_str())),
        "score": options.score.as_deref().map(text),
        "result": options.result.as_ref().map(|path| text(path.as_os_str())),
        "timeout": options.timeout.map(|time| time.as_secs_f64()),
    })
}
