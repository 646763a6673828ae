//! The lines of an output: leaving out those that `--ignore-lines` names, and finding those to name.

use std::borrow::Cow;

use lockprof_analysis::names::decode;
use lockprof_tune::Difference;
use lockprof_tune::compare::{Comparison, accuracy};
use regex_lite::Regex;

use crate::text::{fit, shell_words};

const MAX_SHOWN_CHARACTERS: usize = 100;

/// Each line with its number from 1, and with its line end. A carriage return alone ends a line too.
fn numbered(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut rest = text;
    let lines = std::iter::from_fn(move || {
        let end = rest.iter().position(|byte| b"\r\n".contains(byte));
        let length =
            end.map_or(rest.len(), |end| end + 1 + usize::from(rest[end..].starts_with(b"\r\n")));
        let line;
        (line, rest) = rest.split_at(length);
        (length > 0).then_some(line)
    });
    (1..).zip(lines)
}

fn text(line: &[u8]) -> Cow<'_, str> {
    let end = line.iter().position(|byte| b"\r\n".contains(byte));
    String::from_utf8_lossy(&line[..end.unwrap_or(line.len())])
}

fn kept<'a>(patterns: &[Regex], output: &'a [u8]) -> impl Iterator<Item = (usize, &'a [u8])> {
    numbered(output)
        .filter(|(_, line)| !patterns.iter().any(|pattern| pattern.is_match(&text(line))))
}

/// `output` without the lines that match any of `patterns`.
pub fn without(patterns: &[Regex], output: Vec<u8>) -> Vec<u8> {
    match patterns {
        [] => output,
        _ => kept(patterns, &decode(&output)).flat_map(|(_, line)| line).copied().collect(),
    }
}

/// The first of `patterns` that matches no line of `output`.
pub fn unmatched<'a>(patterns: &'a [Regex], output: &[u8]) -> Option<&'a Regex> {
    let output = decode(output);
    patterns
        .iter()
        .find(|pattern| !numbered(&output).any(|(_, line)| pattern.is_match(&text(line))))
}

/// The first line that is not ignored and that differs in more than its spacing.
pub fn first_difference(patterns: &[Regex], outputs: [&[u8]; 2]) -> Option<Difference> {
    let outputs = outputs.map(decode);
    let [mut one, mut other] = outputs
        .each_ref()
        .map(|output| kept(patterns, output).filter(|(_, line)| !line.trim_ascii().is_empty()));
    loop {
        let lines = [one.next(), other.next()];
        let (number, _) = lines[0].or(lines[1])?;
        let lines = lines.map(|line| line.unwrap_or_default().1);
        if accuracy(Comparison::Exact, lines[0], lines[1]) < 1.0 {
            let start = |line| text(line).chars().take(4 * MAX_SHOWN_CHARACTERS).collect();
            return Some(Difference::new(number, lines.map(start)));
        }
    }
}

/// A pattern for the words that two lines share: those before their first number, or else the longest
/// run of words between numbers.
fn pattern_for([one, other]: &[String; 2]) -> Option<String> {
    let has_words = |part: &&str| part.chars().any(char::is_alphabetic);
    let other = if other.is_empty() { one } else { other };
    let one = if one.is_empty() { other } else { one };
    let same = one.chars().zip(other.chars()).take_while(|(a, b)| a == b && !a.is_ascii_digit());
    let start =
        one[..same.map(|(a, _)| a.len_utf8()).sum()].trim_end_matches([' ', '\t', '-', '+', '.']);
    if has_words(&start) && !start.starts_with(char::is_whitespace) {
        return Some(format!("^{}", regex_lite::escape(start)));
    }
    let parts =
        one.split(|character: char| character.is_ascii_digit()).map(str::trim).filter(has_words);
    parts.filter(|part| other.contains(part)).max_by_key(|part| part.len()).map(regex_lite::escape)
}

/// Says where two exact outputs differ.
pub fn describe(Difference { line, texts, .. }: &Difference) -> String {
    let [one, other] = texts.each_ref().map(|text| match text.trim() {
        "" => "missing".into(),
        text => format!("'{}'", fit::cut(text, MAX_SHOWN_CHARACTERS)),
    });
    format!("line {line} is {one} in one run and {other} in another")
}

/// The option that would leave that line out, if it has words to know it by.
pub fn option_for(difference: &Difference) -> Option<String> {
    Some(format!("--ignore-lines {}", shell_words(&[pattern_for(&difference.texts)?])))
}

#[test]
fn the_suggested_pattern_leaves_out_the_line_that_differs_and_keeps_the_results() {
    for (one, other) in [
        ("Time (s) = 0.51", "Time (s) = 0.49"),
        ("took 1 s 20 ms", "took 1 s 7 ms"),
        ("  12.5 seconds elapsed", "   9.5 seconds elapsed"),
        ("[0.31] phase *done*", "[0.35] phase *done*"),
        ("started Mon", "started Tue"),
    ] {
        let outputs =
            [one, other].map(|line| format!("sum 12\r\n\n{line}\r\nmean 3.5").into_bytes());
        let difference = first_difference(&[], [&outputs[0], &outputs[1]]).unwrap();
        assert_eq!(difference, Difference::new(3, [one, other].map(String::from)));
        let patterns = [Regex::new(&pattern_for(&difference.texts).unwrap()).unwrap()];
        assert_eq!(first_difference(&patterns, [&outputs[0], &outputs[1]]), None, "{patterns:?}");
        assert_eq!(outputs.map(|output| without(&patterns, output)), [b"sum 12\r\n\nmean 3.5"; 2]);
    }
    assert_eq!(pattern_for(&["0.5 0.7".into(), "0.6 0.7".into()]), None);
    assert_eq!(
        first_difference(&[], [b"a  1\n", b"a 1\nmore\n"]),
        Some(Difference::new(2, ["".into(), "more".into()]))
    );
}
