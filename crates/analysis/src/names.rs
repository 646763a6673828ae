//! Taking names apart, and making them fit on a line.

use std::borrow::Cow;
use std::fmt::Write;

/// A name up to this long keeps its template arguments.
const MAX_UNFOLDED_LENGTH: usize = 60;
const MAX_LENGTH: usize = 160;

/// Bytes as text, with whatever is not UTF-8 written as `\xNN`.
pub fn text(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Text without its byte-order mark, and in UTF-8 if it was in UTF-16. Other bytes stay as they are.
pub fn decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).into(),
    };
    let (pairs, odd) = bytes[2..].as_chunks();
    match String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))) {
        Ok(text) if odd.is_empty() => text.into_bytes().into(),
        _ => bytes.into(),
    }
}

pub fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Folds the template arguments of a long name to `<…>`, and cuts out the middle of a huge one.
pub fn shorten(name: &str) -> Cow<'_, str> {
    if name.len() <= MAX_UNFOLDED_LENGTH {
        return name.into();
    }
    let folded = fold_arguments(name).unwrap_or_else(|| name.into()).replace("[abi:cxx11]", "");
    let length = folded.chars().count();
    if length <= MAX_LENGTH {
        return folded.into();
    }
    let head = folded.chars().take(MAX_LENGTH / 2);
    head.chain(['…']).chain(folded.chars().skip(length + 1 - MAX_LENGTH / 2)).collect()
}

/// Returns `None` if the brackets do not balance.
fn fold_arguments(name: &str) -> Option<String> {
    let mut folded = String::new();
    // For each open bracket, whether its contents are kept, as in Rust's `<T as Trait>::f`.
    let mut open: Vec<bool> = Vec::new();
    for (at, character) in name.char_indices() {
        let before = &name[..at];
        let visible = open.last().is_none_or(|&kept| kept);
        let in_operator = before.trim_end_matches(['<', '>', '=', '-']).ends_with("operator");
        match character {
            '<' if !in_operator => {
                let qualifies =
                    at == 0 || name[at..].starts_with("<impl ") || before.ends_with('<');
                open.push(visible && qualifies);
                if visible {
                    folded.push_str(if qualifies { "<" } else { "<…>" });
                }
            }
            '>' if !in_operator && !before.ends_with('-') => {
                folded.extend(open.pop()?.then_some('>'));
            }
            _ if visible => folded.push(character),
            _ => {}
        }
    }
    open.is_empty().then_some(folded)
}

/// `name` without its template arguments.
pub fn without_arguments(name: &str) -> String {
    fold_arguments(name).unwrap_or_default().replace("<…>", "")
}

/// The words of a name in snake or camel case, in lower case.
pub fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for character in name.chars() {
        if character.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push('_');
        }
        spaced.push(character);
    }
    let words = spaced.split(|character: char| !character.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// A Rust function's name with its crate and module. With line tables alone, rustc leaves those out
/// for inlined functions, but the source of a library still shows them.
pub fn qualified<'a>(name: &'a str, file: Option<&str>) -> Cow<'a, str> {
    let path = || {
        let (package, module) = file?.strip_suffix(".rs")?.rsplit_once("/src/")?;
        let package = base_name(package);
        let versioned =
            package.rsplit_once('-').filter(|(_, end)| end.starts_with(char::is_numeric));
        let package = versioned.map_or(package, |(name, _)| name).replace('-', "_");
        Some(format!("{package}::{}::{name}", module.replace('/', "::")))
    };
    let is_bare = !name.starts_with('<') && !name.split('<').next().unwrap_or(name).contains("::");
    is_bare.then(path).flatten().map_or(name.into(), Cow::Owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_lose_only_their_arguments() {
        let long = "std::basic_string<char, std::char_traits<char>, std::allocator<char> >";
        for (name, short) in [
            ("Table<int>::insert".into(), "Table<int>::insert"),
            (format!("Map<{long}, int>::operator<"), "Map<…>::operator<"),
            (format!("Ptr<{long}>::operator->"), "Ptr<…>::operator->"),
            (format!("operator<< <{long}>"), "operator<< <…>"),
            (format!("<Vec<{long}> as Drop>::drop"), "<Vec<…> as Drop>::drop"),
            (format!("call<fn() -> {long}>::run"), "call<…>::run"),
        ] {
            assert_eq!(shorten(&name), short);
        }
        assert_eq!(shorten(&"é<".repeat(5000)).chars().count(), MAX_LENGTH);
    }

    #[test]
    fn invalid_bytes_stay_distinct() {
        assert_eq!(text(b"caf\xe9 \xc3\xa9"), "caf\\xe9 é");
    }
}
