//! Naming lambdas and closures.
//!
//! gcc describes a lambda that has been inlined only as `operator()`. But a template of the standard
//! library that it was inlined into, as the body of a thread or of a `std::function`, has its type
//! among its arguments. Rust gives all the closures of a function the same name.

use super::SourceFrame;
use crate::roles::is_standard;

const MARK: &str = "{lambda(";

/// The one lambda among the template arguments of `name`, with its scope.
fn only_lambda(name: &str) -> Option<&str> {
    let mut found = name.rmatch_indices(MARK).map(|(at, _)| {
        let mut depth = 0;
        let is_edge = |&(_, character): &(usize, char)| {
            depth += i32::from(matches!(character, '>' | ')' | '}'))
                - i32::from(matches!(character, '<' | '(' | '{'));
            depth < 0 || depth == 0 && character == ','
        };
        let (edge, _) = name[..at].char_indices().rev().find(is_edge)?;
        Some(name[edge + 1..at + name[at..].find('}')? + 1].trim_start())
    });
    let last = found.next()??;
    // The others must be itself, or lambdas that it is written in.
    found.all(|other| other.is_some_and(|other| last.starts_with(other))).then_some(last)
}

/// A quick test of a name as DWARF has it.
pub fn may_be_anonymous(name: &str) -> bool {
    name.starts_with("operator()") || name.contains("closure")
}

/// Gives a function whose name others may share a signature of its own.
pub fn tell_apart(frame: &mut SourceFrame) {
    let is_anonymous = frame.name == "operator()" || frame.name.ends_with("{{closure}}");
    if let Some(line) = frame.declared_at.filter(|_| is_anonymous) {
        frame.signature = format!("{} (line {line})", frame.name);
    }
}

/// `frames` are those of one address, outermost first.
pub fn name_inlined(frames: &mut [SourceFrame]) {
    let is_own = |frame: &SourceFrame| !is_standard(&frame.name, frame.file.as_deref());
    let Some(first @ 1..) = frames.iter().position(is_own) else { return };
    if let Some(lambda) =
        only_lambda(&frames[0].name).filter(|_| frames[first].name == "operator()")
    {
        frames[first].name = format!("{lambda}::operator()");
    }
}

#[test]
fn a_lambda_is_named_only_if_there_is_no_other() {
    let nested = "Pool<a, b>::run(int)::{lambda()#1}::operator()() const::{lambda(int, char)#2}";
    for (name, lambda) in [
        ("std::_Impl<std::tuple<main::{lambda()#1}> >::_M_run".into(), Some("main::{lambda()#1}")),
        (format!("std::_Handler<void (int), {nested}>::_M_invoke"), Some(nested)),
        ("std::visit<f::{lambda()#1}, f::{lambda()#2}>".into(), None),
        ("std::sort<int*>".into(), None),
    ] {
        assert_eq!(only_lambda(&name), lambda);
    }
}
