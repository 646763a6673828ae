//! The built-in ways to score an output against the exact one.

use lockprof_analysis::names::decode;

use crate::arguments::Comparison;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Token<'a> {
    Number(f64),
    Word(&'a [u8]),
}

/// The length of the space that `text` starts with: any of Unicode's, or DOS's end of file.
fn space(text: &[u8]) -> Option<usize> {
    let first = text[..text.len().min(4)].utf8_chunks().next()?.valid().chars().next()?;
    (first.is_whitespace() || first == '\x1a').then(|| first.len_utf8())
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The length of the decimal number that `text` starts with.
fn number(text: &[u8]) -> Option<usize> {
    let has =
        |at: usize, any: &[u8]| usize::from(text.get(at).is_some_and(|byte| any.contains(byte)));
    let digits = |at: usize| text.iter().skip(at).take_while(|byte| byte.is_ascii_digit()).count();
    let sign = has(0, b"+-");
    let whole = sign + digits(sign);
    let fraction = has(whole, b".") * digits(whole + 1);
    let end = whole + fraction + usize::from(fraction > 0);
    let power = end + 1 + has(end + 1, b"+-");
    let has_exponent = has(end, b"eE") > 0 && digits(power) > 0;
    (end > sign).then(|| if has_exponent { power + digits(power) } else { end })
}

/// Splits at spaces and around punctuation, so that `a, b` is the same as `a,b`.
fn tokens(mut text: &[u8]) -> impl Iterator<Item = (Token<'_>, &[u8])> {
    std::iter::from_fn(move || {
        while let Some(length) = space(text) {
            text = &text[length..];
        }
        let word_from = |start: usize| {
            (start..text.len())
                .find(|&at| !is_letter(text[at]) || space(&text[at..]).is_some())
                .unwrap_or(text.len())
        };
        // A unit may follow a number, but digits after that make a hash or a name.
        let is_number = |&end: &usize| !text[end..word_from(end)].iter().any(u8::is_ascii_digit);
        let value =
            |end: usize| Some((end, str::from_utf8(&text[..end]).ok()?.parse::<f64>().ok()?));
        let found =
            number(text).filter(is_number).and_then(value).filter(|(_, value)| value.is_finite());
        let (spelling, rest) =
            text.split_at_checked(found.map_or_else(|| word_from(0).max(1), |(end, _)| end))?;
        text = rest;
        Some((found.map_or(Token::Word(spelling), |(_, value)| Token::Number(value)), spelling))
    })
}

/// From 0 to 1.
pub fn accuracy(comparison: Comparison, exact: &[u8], other: &[u8]) -> f64 {
    let (exact, other) = (decode(exact), decode(other));
    let (mut exact, mut other) = (tokens(&exact), tokens(&other));
    if comparison == Comparison::Exact {
        let is_same = exact.map(|(_, spelling)| spelling).eq(other.map(|(_, spelling)| spelling));
        return f64::from(u8::from(is_same));
    }
    let (mut numbers, mut same_words, mut other_items, mut error) = (0u64, 0, 0, 0.0);
    let value = |(token, _)| token;
    loop {
        match (exact.next().map(value), other.next().map(value)) {
            (None, None) => break,
            (Some(Token::Word(one)), Some(Token::Word(other))) if one == other => same_words += 1,
            (Some(Token::Number(one)), found) => {
                numbers += 1;
                error += match found {
                    Some(Token::Number(other)) if one == other => 0.0,
                    Some(Token::Number(other)) => ((one - other) / one).abs().min(1.0),
                    _ => 1.0,
                };
            }
            _ => (other_items, error) = (other_items + 1, error + 1.0),
        }
    }
    // Beside numbers, words are labels, and their agreeing is no evidence of accuracy.
    let items = other_items + if numbers > 0 { numbers } else { same_words };
    1.0 - error / items.max(1) as f64
}

/// What a scoring command has printed: the last word, as a fraction or a percentage.
pub fn read_score(output: &[u8]) -> Result<f64, String> {
    let text = String::from_utf8_lossy(&decode(output)).into_owned();
    let line = text
        .lines()
        .flat_map(|line| line.split('\r'))
        .map(str::trim)
        .rfind(|line| !line.is_empty());
    // A check such as `cmp` says everything by its status.
    let Some(line) = line else { return Ok(1.0) };
    let (rest, scale) = line.strip_suffix('%').map_or((line, 1.0), |rest| (rest.trim_end(), 100.0));
    let word = rest.rsplit([' ', '\t', '=', ':']).next().unwrap_or(rest);
    // A fraction has no thousands, so a comma in it is a decimal point.
    let fraction = word.replace(',', ".").parse::<f64>().map(|number| number / scale);
    let shown = || crate::text::fit::cut(line, 60);
    match fraction {
        // An error above 100% is no accuracy at all.
        Ok(fraction) if fraction <= 1.0 + 1e-9 => Ok(fraction.clamp(0.0, 1.0)),
        Ok(fraction) if fraction.is_nan() => Ok(0.0),
        Ok(_) => Err(format!("printed '{}', which is above 1 or 100%", shown())),
        Err(_) => Err(format!("printed '{}', which does not end in a number", shown())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spacing_line_ends_and_marks_make_no_difference() {
        let exact = "centre 1: (0.5, -2e3)\ncafé ok\n";
        let utf16: Vec<_> =
            format!("\u{feff}{exact}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for other in [
            "centre 1: (0.5, -2e3)\r\ncafé ok".as_bytes(),
            "\u{feff}  centre\t1 :(0.5 ,-2e3)\r\rcafé\u{a0}ok \n\n\x1a".as_bytes(),
            &utf16,
        ] {
            for way in [Comparison::Exact, Comparison::Numeric] {
                assert_eq!(accuracy(way, exact.as_bytes(), other), 1.0, "{other:?}");
            }
        }
    }

    #[test]
    fn errors_are_relative_and_whatever_is_missing_is_wrong() {
        for (exact, other, expected) in [
            ("x=10 y=-4", "x=9 y=-5", 1.0 - (0.1 + 0.25) / 2.0),
            ("1.0 2ms", "1 1ms", 0.75),
            ("1 2 3 4", "1 2", 0.5),
            ("1 2", "1 2 3 4", 0.5),
            ("0 1", "0.001 1000", 0.0),
            ("ACGT 5", "ACGA 5", 0.5),
            ("AC GT TT AA", "AC GT TA AA", 0.75),
            ("3 4", "nan 4", 0.5),
            ("123a77", "124a77", 0.0),
            ("1 2", "12", 0.0),
            ("", "", 1.0),
        ] {
            assert_eq!(
                accuracy(Comparison::Numeric, exact.as_bytes(), other.as_bytes()),
                expected,
                "{other}"
            );
            assert_eq!(
                accuracy(Comparison::Exact, exact.as_bytes(), other.as_bytes()) == 1.0,
                exact == other
            );
        }
        assert_eq!(accuracy(Comparison::Exact, b"caf\xe9", b"caf\xe8"), 0.0);
    }

    #[test]
    fn a_score_is_a_fraction_or_a_percentage() {
        for text in
            ["0.75", "75%\r\n", "comparing\naccuracy: 75 %\n\n", "\u{feff}score=.75", "0,75"]
        {
            assert_eq!(read_score(text.as_bytes()), Ok(0.75), "{text}");
        }
        assert_eq!([&b"-3.2"[..], b"\n"].map(read_score), [Ok(0.0), Ok(1.0)]);
        for (text, why) in [("75", "above 1"), ("good", "does not end in a number")] {
            assert!(read_score(text.as_bytes()).unwrap_err().contains(why));
        }
    }
}
