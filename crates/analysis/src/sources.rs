//! Source files: reading them as a compiler counted their lines, and telling when they have changed.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use lockprof_profile::file::{Profile, Source};
use rustc_hash::FxHashMap;

use crate::names::decode;
use crate::roles::is_standard;

/// SQLite's amalgamation is about a quarter of this.
const MAX_BYTES: u64 = 32 << 20;

pub struct Text {
    pub lines: Vec<String>,
    /// Whether some of it was not UTF-8, and was read as Latin-1.
    pub is_latin_1: bool,
}

/// A profile may name any path, so this neither waits on a pipe nor reads a device.
fn open(path: &Path) -> io::Result<File> {
    match path.metadata()? {
        found if !found.is_file() => Err(io::Error::other("it is not a regular file")),
        found if found.len() > MAX_BYTES => Err(io::Error::other("it is over 32 MiB")),
        _ => File::open(path),
    }
}

impl Text {
    pub fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
        // To C and C++ compilers a lone carriage return ends a line, but not to rustc.
        Ok(Self::parse(&bytes, path.extension().is_none_or(|extension| extension != "rs")))
    }

    fn parse(bytes: &[u8], returns_end_lines: bool) -> Self {
        let bytes = decode(bytes);
        let lines = bytes.split_inclusive(|&byte| byte == b'\n').flat_map(|line| {
            let line = line.strip_suffix(b"\n").unwrap_or(line);
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            line.split(move |&byte| byte == b'\r' && returns_end_lines)
        });
        let mut is_latin_1 = false;
        let lines = lines.map(|line| match str::from_utf8(line) {
            Ok(text) => text.to_owned(),
            Err(_) => {
                is_latin_1 = true;
                line.iter().copied().map(char::from).collect()
            }
        });
        Self { lines: lines.collect(), is_latin_1 }
    }

    /// A checksum that ignores encoding, line ends and indentation, since none of those moves a
    /// line.
    pub fn checksum(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        let last = self.lines.iter().rposition(|line| !line.trim().is_empty());
        for line in &self.lines[..last.map_or(0, |last| last + 1)] {
            hasher.update(line.trim().as_bytes());
            hasher.update(b"\n");
        }
        hasher.finalize()
    }
}

/// The state of those of the program's own source files that can be read.
pub fn fingerprints(profile: &Profile) -> Vec<Source> {
    let mut modules = FxHashMap::default();
    for frame in &profile.frames {
        modules.extend(frame.file.zip(profile.functions[frame.function as usize].module));
    }
    let modified = |path: &str| Path::new(path).metadata().and_then(|file| file.modified()).ok();
    let fingerprint = |(path, file): (&String, u32)| {
        // A relative path is relative to the build's directory, which need not be the current one.
        let is_own = path.starts_with('/') && !is_standard("", Some(path));
        let module = &profile.modules[*modules.get(&file).filter(|_| is_own)? as usize];
        let checksum = Text::read(Path::new(path)).ok()?.checksum();
        let times = modified(path).zip(modified(&module.path));
        let is_newer_than_module = times.is_some_and(|(source, module)| source > module);
        Some(Source { file, checksum, is_newer_than_module })
    };
    profile.files.iter().zip(0..).filter_map(fingerprint).collect()
}

#[test]
fn encodings_and_line_ends_change_neither_the_lines_nor_the_checksum() {
    let plain = "int caf\u{e9};\n\n\treturn;\n";
    let expected = Text::parse(plain.as_bytes(), true);
    assert_eq!(expected.lines, ["int caf\u{e9};", "", "\treturn;"]);
    for (bytes, is_latin_1) in [
        (format!("\u{feff}{}", plain.replace('\n', "\r\n")).into_bytes(), false),
        (plain.replace('\n', "\r").into_bytes(), false),
        (format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_be_bytes).collect(), false),
        (b"int caf\xe9;\r\n\n\treturn;".into(), true),
    ] {
        let text = Text::parse(&bytes, true);
        assert_eq!((&text.lines, text.is_latin_1), (&expected.lines, is_latin_1));
        assert_eq!(text.checksum(), expected.checksum());
    }
    assert_ne!(Text::parse(format!("\n{plain}").as_bytes(), true).checksum(), expected.checksum());
    assert_eq!(Text::parse(b"a\rb\n", false).lines, ["a\rb"]);
}
