//! The user's `--score` command: how it is given the two outputs, and how its answer is read.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use lockprof_analysis::names::decode;

/// The script for `sh -c`. If the user's command does not mention its arguments, they are appended.
pub fn script(command: &OsStr) -> OsString {
    let mut script = OsStr::from_bytes(command.as_bytes().trim_ascii_end()).to_owned();
    script.push(if names_files(&command.to_string_lossy()) { "" } else { r#" "$@""# });
    script
}

/// Whether the shell would expand an argument in `script`. In single quotes, `$1` may be awk's.
fn names_files(script: &str) -> bool {
    let (mut quote, mut is_escaped) = (None, false);
    script.char_indices().any(|(at, character)| {
        match (character, quote) {
            _ if std::mem::take(&mut is_escaped) => {}
            _ if quote == Some(character) => quote = None,
            (_, Some('\'')) => {}
            ('\\', _) => is_escaped = true,
            ('\'' | '"', None) => quote = Some(character),
            ('$', _) => {
                return script[at + 1..].trim_start_matches('{').starts_with(['1', '2', '@', '*']);
            }
            _ => {}
        }
        false
    })
}

/// Reads the last word that the command printed, as a fraction or a percentage.
pub fn read_score(output: &[u8]) -> Result<f64, String> {
    let text = String::from_utf8_lossy(&decode(output)).into_owned();
    let line = text
        .lines()
        .flat_map(|line| line.split('\r'))
        .map(str::trim)
        .rfind(|line| !line.is_empty());
    // A check such as `cmp` prints nothing, and its success means 100%.
    let Some(line) = line else { return Ok(1.0) };
    let (rest, scale) = line.strip_suffix('%').map_or((line, 1.0), |rest| (rest.trim_end(), 100.0));
    let word = rest.rsplit([' ', '\t', '=', ':']).next().unwrap_or(rest);
    // A fraction has no thousands, so a comma in it is a decimal point.
    let fraction = word.replace(',', ".").parse::<f64>().map(|number| number / scale);
    let shown = || crate::text::fit::cut(line, 60);
    match fraction {
        // A command that prints 1 minus an error may go below zero, which counts as zero.
        Ok(fraction) if fraction <= 1.0 + 1e-9 => Ok(fraction.clamp(0.0, 1.0)),
        Ok(fraction) if fraction.is_nan() => Ok(0.0),
        Ok(_) => Err(format!("printed '{}', which is above 1 or 100%", shown())),
        Err(_) => Err(format!("printed '{}', which does not end in a number", shown())),
    }
}

#[test]
fn only_the_shells_arguments_name_the_files() {
    for script in ["cmp $1 $2", r#"awk '{ print $1 }' "${2}""#, r#"echo "it's $@""#] {
        assert!(names_files(script), "{script}");
    }
    for script in ["./score", "awk '{ print $1 }'", r#"awk "{ print \$2 }""#, "$HOME/score"] {
        assert!(!names_files(script), "{script}");
    }
}

#[test]
fn a_score_is_a_fraction_or_a_percentage() {
    for text in ["0.75", "75%\r\n", "comparing\naccuracy: 75 %\n\n", "\u{feff}score=.75", "0,75"] {
        assert_eq!(read_score(text.as_bytes()), Ok(0.75), "{text}");
    }
    assert_eq!([&b"-3.2"[..], b"\n"].map(read_score), [Ok(0.0), Ok(1.0)]);
    for (text, why) in [("75", "above 1"), ("good", "does not end in a number")] {
        assert!(read_score(text.as_bytes()).unwrap_err().contains(why));
    }
}
