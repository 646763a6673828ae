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

/// A static lock's name without its offset, as in `db+0x8`.
pub(crate) fn without_offset(lock: &str) -> &str {
    lock.rsplit_once("+0x").map_or(lock, |(name, _)| name)
}

/// A variable's name without the number that gcc gives a function's static, as in `guard.0`.
pub(crate) fn without_number(name: &str) -> &str {
    let numbered = name.rsplit_once('.').filter(|(_, number)| number.parse::<u32>().is_ok());
    numbered.map_or(name, |(stem, _)| stem)
}

/// Where each field and index of a static lock's name starts.
fn steps(lock: &str) -> impl Iterator<Item = (usize, &str)> {
    // A heap lock is named after a place, and a lock that has no symbol after its library.
    let is_variable = !lock.contains(" in ") && !lock.contains(".so.") && !lock.ends_with(".so");
    // The function of a static may have any of these characters in its own name.
    let start = lock.rfind("::").unwrap_or(0);
    lock.match_indices(['.', '[']).filter(move |&(at, mark)| {
        let is_step = mark == "." || lock[at + 1..].starts_with(|next: char| next.is_ascii_digit());
        is_variable && at > start && is_step
    })
}

/// The variable that a static lock is in: `db` for `db.shards[3].lock` and for `db+0x8`.
pub(crate) fn whole_variable(lock: &str) -> &str {
    let lock = without_offset(lock);
    steps(lock).next().map_or(lock, |(at, _)| &lock[..at])
}

/// The array that a static lock is in, such as `db.shards`, or else its variable.
pub(crate) fn array_or_variable(lock: &str) -> &str {
    let index = steps(without_offset(lock)).find(|&(_, mark)| mark == "[");
    index.map_or_else(|| whole_variable(lock), |(at, _)| &lock[..at])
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
    fn a_lock_is_traced_to_its_array_and_its_variable() {
        for (lock, array, variable) in [
            ("db+0x8", "db", "db"),
            ("db.lock", "db", "db"),
            ("db.shards[3][1].lock", "db.shards", "db"),
            ("db.storage+0x10", "db", "db"),
            (
                "log(char const*, ...)::state.lock",
                "log(char const*, ...)::state",
                "log(char const*, ...)::state",
            ),
            ("table[abi:cxx11][2]", "table[abi:cxx11]", "table[abi:cxx11]"),
            ("libz.so.1+0x40", "libz.so.1", "libz.so.1"),
            ("lock in get (map.c:3)", "lock in get (map.c:3)", "lock in get (map.c:3)"),
        ] {
            assert_eq!((array_or_variable(lock), whole_variable(lock)), (array, variable));
        }
    }

    #[test]
    fn invalid_bytes_stay_distinct() {
        assert_eq!(text(b"caf\xe9 \xc3\xa9"), "caf\\xe9 é");
    }
}
