//! Folded stacks: one line for each context, as flamegraph tools read them.

use std::collections::BTreeMap;

use lockprof_analysis::Location;

use crate::input::Subject;
use crate::text::escape;

/// A frame's name, safe to print, and with its line if that is wanted and known.
pub fn label(subject: &Subject, frame: u32, with_line: bool) -> String {
    let name = subject.naming.name(&subject.selection, frame);
    let label = match subject.selection.location(frame) {
        Some(place) if subject.naming.lines => format!("{name} ({place})"),
        Some(place @ Location::Line { .. }) if with_line => format!("{name} ({place})"),
        _ => name.into(),
    };
    escape(&label).into()
}

/// The format has no escapes. `;` would split a frame, a number after a space would be read as a
/// value, and `# ` would start a comment.
fn sanitise(label: &str) -> String {
    let is_number = |word: &str| word.chars().all(|one| one.is_ascii_digit() || one == '.');
    let label = label.replace(';', ",").replace("# ", "#\u{a0}");
    match label.rsplit_once(' ') {
        Some((name, word)) if is_number(word) => format!("{name}\u{a0}{word}"),
        _ => label,
    }
}

pub fn render(subject: &Subject) -> String {
    let selection = &subject.selection;
    let mut labels = vec![None; selection.profile.frames.len()];
    let mut stacks: BTreeMap<String, u64> = BTreeMap::new();
    let values = selection.exclusive(subject.measure, true);
    for (ns, context) in values.into_iter().zip(0..).filter(|&(ns, _)| ns > 0) {
        let spell = |frame: u32| {
            labels[frame as usize]
                .get_or_insert_with(|| sanitise(&label(subject, frame, false)))
                .clone()
        };
        let frames: Vec<_> = selection.path(context).into_iter().map(spell).collect();
        *stacks.entry(frames.join(";")).or_default() += ns;
    }
    stacks.into_iter().map(|(stack, ns)| format!("{stack} {ns}\n")).collect()
}

#[test]
fn a_label_stays_one_frame_and_no_value() {
    assert_eq!(sanitise("sum<[u8; 8]>"), "sum<[u8, 8]>");
    assert_eq!(sanitise("worker 12"), "worker\u{a0}12");
    assert_eq!(sanitise("operator new"), "operator new");
}
