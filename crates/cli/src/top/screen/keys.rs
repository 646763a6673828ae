//! From the terminal's bytes to keys.

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Key {
    Up,
    Down,
    PageUp,
    PageDown,
    First,
    Last,
    Open,
    Back,
    Save,
    Pause,
    Output,
    Warnings,
    Redraw,
    Quit,
}

const ESCAPE: u8 = 0x1b;
const CONTROL_L: u8 = 0x0c;

fn of_byte(byte: u8) -> Option<Key> {
    Some(match byte {
        b'k' => Key::Up,
        b'j' => Key::Down,
        b'g' => Key::First,
        b'G' => Key::Last,
        b'\r' | b'\n' => Key::Open,
        ESCAPE | 0x7f | 0x08 => Key::Back,
        b's' => Key::Save,
        b'p' | b' ' => Key::Pause,
        b'o' => Key::Output,
        b'w' => Key::Warnings,
        CONTROL_L => Key::Redraw,
        b'q' => Key::Quit,
        _ => return None,
    })
}

/// `sequence` is what follows `ESC [` or `ESC O`.
fn of_sequence(sequence: &[u8]) -> Option<Key> {
    Some(match sequence {
        b"A" => Key::Up,
        b"B" => Key::Down,
        b"C" | b"M" => Key::Open,
        b"D" => Key::Back,
        b"5~" => Key::PageUp,
        b"6~" => Key::PageDown,
        b"H" | b"1~" | b"7~" => Key::First,
        b"F" | b"4~" | b"8~" => Key::Last,
        _ => return None,
    })
}

/// A terminal sends each sequence whole, so an escape byte that begins none is the key Esc.
pub fn parse(mut bytes: &[u8]) -> Vec<Key> {
    let mut keys = Vec::new();
    loop {
        bytes = match bytes {
            [] => return keys,
            [ESCAPE, b'[' | b'O', rest @ ..] => {
                let last = rest.iter().position(|byte| (b'@'..=b'~').contains(byte));
                let (sequence, rest) = rest.split_at(last.map_or(rest.len(), |last| last + 1));
                keys.extend(of_sequence(sequence));
                rest
            }
            [byte, rest @ ..] => {
                keys.extend(of_byte(*byte));
                rest
            }
        };
    }
}

#[test]
fn sequences_are_read_whole_and_unknown_ones_are_skipped() {
    use Key::{Back, Down, Open, PageDown, Quit, Up};
    assert_eq!(
        parse(b"\x1b[B\x1bOA\r\x1b[6~\x1bq\x1b"),
        [Down, Up, Open, PageDown, Back, Quit, Back]
    );
    assert_eq!(parse(b"\x1b[1;5s\xffx\x1b[2"), []);
}
