//! The agent's modules form layers, and each may use only those before it.

use std::fs;
use std::path::{Path, PathBuf};

const LAYERS: [&str; 11] = [
    "arch", "os", "unwind", "shared", "state", "record", "sampling", "thread", "waits", "init",
    "hooks",
];

fn source_files(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| source_files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

/// The first word of each path that starts with `root`, also within braces.
fn first_words<'a>(code: &'a str, root: &str) -> Vec<&'a str> {
    let word =
        |text: &'a str| text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next();
    let mut words = Vec::new();
    for rest in code.split(root).skip(1) {
        words.extend(word(rest));
        let mut depth = 0;
        for (at, character) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => words.extend(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

/// Each file but `lib.rs`, with its layer, how many modules deep it is, and its text without comments.
fn files() -> Vec<(PathBuf, usize, usize, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = source_files(&root).into_iter().filter(|file| !file.ends_with("lib.rs"));
    let describe = |file: PathBuf| {
        let module = file.strip_prefix(&root).unwrap().with_extension("");
        let layer = LAYERS.iter().position(|layer| module.starts_with(layer));
        let depth = module.iter().filter(|part| *part != "mod").count();
        let text = fs::read_to_string(&file).unwrap();
        let code = text
            .lines()
            .map(|line| line.split("//").next().unwrap())
            .collect::<Vec<_>>()
            .join("\n");
        (module, layer.unwrap_or_else(|| panic!("{file:?} is in no layer")), depth, code)
    };
    files.map(describe).collect()
}

#[test]
fn each_layer_uses_only_those_before_it() {
    let mut uses = 0;
    for (file, layer, depth, code) in files() {
        let code = code.split("#[cfg(test)]\nmod tests {").next().unwrap();
        // A path can also reach the crate's root by climbing.
        for word in
            [first_words(code, "crate::"), first_words(code, &"super::".repeat(depth))].concat()
        {
            let used = LAYERS.iter().position(|&name| name == word);
            assert!(used.is_some_and(|used| used <= layer), "{file:?} uses {word}");
            uses += 1;
        }
    }
    assert!(uses > 200, "{uses}");
}

#[test]
fn only_the_first_layer_has_code_for_a_processor() {
    for (file, _, _, code) in files().into_iter().filter(|&(_, layer, ..)| layer > 0) {
        for mark in ["asm!", "target_arch", "x86", "REG_", ".bp()"] {
            assert!(!code.contains(mark), "{file:?} has {mark}");
        }
    }
}

#[test]
fn paths_are_read_in_every_form() {
    let code = "use crate::{a::{x, y}, b};\nuse crate::c::z;\nlet _ = $crate::d::f();";
    assert_eq!(first_words(code, "crate::"), ["a", "b", "c", "d"]);
}
