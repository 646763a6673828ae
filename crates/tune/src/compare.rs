//! The built-in ways to score an output against the exact one.

use lockprof_analysis::names::decode;

/// Spacing, line ends and byte-order marks make no difference to either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Comparison {
    /// 1 minus the mean relative error of the numbers. A word that differs counts as wholly wrong.
    Numeric,
    /// 1 if all the words and numbers are spelt the same, and otherwise 0.
    Exact,
}

#[derive(Clone, Copy, PartialEq, Debug)]
enum Token<'a> {
    Number(f64),
    Word(&'a [u8]),
}

/// The length in bytes of the white space character that `text` starts with, if any. DOS's
/// end-of-file mark counts as one.
fn space_length(text: &[u8]) -> Option<usize> {
    let first = text[..text.len().min(4)].utf8_chunks().next()?.valid().chars().next()?;
    (first.is_whitespace() || first == '\x1a').then(|| first.len_utf8())
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The length of the decimal number that `text` starts with.
fn number_length(text: &[u8]) -> Option<usize> {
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
        while let Some(length) = space_length(text) {
            text = &text[length..];
        }
        let word_from = |start: usize| {
            (start..text.len())
                .find(|&at| !is_word_byte(text[at]) || space_length(&text[at..]).is_some())
                .unwrap_or(text.len())
        };
        // `12ms` is a number and its unit, but `12a7` is one word, such as a hash.
        let is_number = |&end: &usize| !text[end..word_from(end)].iter().any(u8::is_ascii_digit);
        let value =
            |end: usize| Some((end, str::from_utf8(&text[..end]).ok()?.parse::<f64>().ok()?));
        let found = number_length(text)
            .filter(is_number)
            .and_then(value)
            .filter(|(_, value)| value.is_finite());
        let (spelling, rest) =
            text.split_at_checked(found.map_or_else(|| word_from(0).max(1), |(end, _)| end))?;
        text = rest;
        Some((found.map_or(Token::Word(spelling), |(_, value)| Token::Number(value)), spelling))
    })
}

/// How close the output `other` is to the output `exact`, from 0 to 1.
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
    // In an output that has numbers, the words are only labels, so matching words earn nothing.
    let items = other_items + if numbers > 0 { numbers } else { same_words };
    1.0 - error / items.max(1) as f64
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
}
