//! Names from the program are data. They must not move the cursor, end a line or break XML.

use std::borrow::Cow;

fn needs_escape(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            // Line separators and direction overrides.
            '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
            // Private use, which the flamegraph needs for itself, and what XML forbids.
            | '\u{e000}'..='\u{f8ff}' | '\u{fffe}' | '\u{ffff}'
        )
}

pub fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains(needs_escape) {
        return text.into();
    }
    let spell = |character: char| match character {
        _ if !needs_escape(character) => character.into(),
        '\n' | '\r' | '\t' => character.escape_default().to_string(),
        ..'\u{80}' => format!("\\x{:02x}", character as u32),
        _ => character.escape_unicode().to_string(),
    };
    text.chars().map(spell).collect::<String>().into()
}

/// JSON escapes the low control characters, but a terminal also obeys the high ones.
pub fn json_line(value: &serde_json::Value) -> String {
    let text = value.to_string();
    let mut safe = String::with_capacity(text.len() + 1);
    for character in text.chars() {
        match character {
            '\u{7f}'..='\u{9f}' => safe.push_str(&format!("\\u{:04x}", character as u32)),
            _ => safe.push(character),
        }
    }
    safe + "\n"
}

/// Joins words so that a shell would split them the same way.
pub fn shell_words(words: &[String]) -> String {
    let is_plain =
        |character: char| character.is_alphanumeric() || "_-+=/.,:@%".contains(character);
    let quote = |word: &String| match word.as_str() {
        plain if !plain.is_empty() && plain.chars().all(is_plain) => plain.into(),
        other => format!("'{}'", other.replace('\'', r"'\''")),
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}

#[test]
fn hazards_are_spelt_out_and_the_rest_is_kept() {
    assert_eq!(escape("a\x1b[2J\n\u{9b}\u{202e}é<;"), r"a\x1b[2J\n\u{9b}\u{202e}é<;");
    let words = ["./app", "", "it's $HOME"].map(String::from);
    assert_eq!(shell_words(&words), r"./app '' 'it'\''s $HOME'");
}
