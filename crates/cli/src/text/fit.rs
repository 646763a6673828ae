//! Making a name fit in so many columns.

use std::borrow::Cow;

use unicode_width::UnicodeWidthChar;

pub fn width(text: &str) -> usize {
    text.chars().filter_map(UnicodeWidthChar::width).sum()
}

fn take(characters: impl Iterator<Item = char>, mut room: usize) -> Vec<char> {
    let fits = |character: &char| {
        room.checked_sub(character.width().unwrap_or(0)).map(|left| room = left).is_some()
    };
    characters.take_while(fits).collect()
}

/// Takes the middle out of `text`. The end keeps more, since names differ most there.
pub fn cut(text: &str, room: usize) -> String {
    if width(text) <= room {
        return text.into();
    }
    let (head, tail) =
        (take(text.chars(), room / 3), take(text.chars().rev(), room - room / 3 - 1));
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

/// Takes the end off `text`.
pub fn truncate(text: &str, room: usize) -> String {
    if width(text) <= room {
        return text.into();
    }
    take(text.chars(), room.saturating_sub(1)).into_iter().chain(['…']).collect()
}

/// Drops the outer namespaces and types of a C++ or Rust name until it fits or has none left.
/// Words before the name stay.
pub fn unqualify(text: &str, room: usize) -> Cow<'_, str> {
    let mut shorter = Cow::from(text);
    let (mut depth, mut words, mut is_qualified) = (0usize, "", false);
    for (at, character) in text.char_indices() {
        match character {
            '<' | '(' | '[' | '{' => depth += 1,
            '>' | ')' | ']' | '}' => depth = depth.saturating_sub(1),
            ' ' if depth == 0 && !is_qualified => words = &text[..=at],
            ':' if depth == 0 && text[..at].ends_with(':') && width(&shorter) > room => {
                shorter = format!("{words}…{}", &text[at + 1..]).into();
                is_qualified = true;
            }
            _ => {}
        }
    }
    shorter
}

#[test]
fn a_name_loses_whole_qualifiers_from_the_outside_in() {
    let name = "db::cache::Shard<db::Key>::lookup";
    assert_eq!(unqualify(name, 33), name);
    assert_eq!(unqualify(name, 32), "…cache::Shard<db::Key>::lookup");
    assert_eq!(unqualify(name, 23), "…Shard<db::Key>::lookup");
    assert_eq!(unqualify(name, 22), "…lookup");
    assert_eq!(truncate(&unqualify(name, 5), 5), "…loo…");
    assert_eq!(unqualify("<a::B as c::D>::call (b.rs:7)", 20), "…call (b.rs:7)");
    assert_eq!(unqualify("heap lock in db::Shard::get", 25), "heap lock in …Shard::get");
    assert_eq!(unqualify("no_qualifiers", 5), "no_qualifiers");
}
