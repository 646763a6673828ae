//! Recognising a polling loop.
//!
//! That is a cycle of instructions which stores nothing outside the stack, and which has an exit that depends only
//! on a word at a fixed address. It may have one atomic instruction, if that is what reads the word. It may count,
//! pause, yield and sleep, itself or in the functions that it calls.

use std::ops::Range;

use lockprof_code::graph::{Extent, Graph, Nodes, members};
use lockprof_profile::live::LoopShape;

use super::slice::Slice;
use super::{Code, shape};
use crate::arch::{Access, Atomic, Flow, Operand};

/// How many atomic instructions are tried as the one that polls.
const MAX_ATOMICS: usize = 4;
/// A loop that shows no sign of taking a lock is kept only if it is this short, and has a delay.
const MAX_IDLE_INSTRUCTIONS: usize = 48;
/// In bytes.
const LONGEST_CALL: u64 = 6;
const DELAYING_CALLS: [i64; 4] =
    [libc::SYS_sched_yield, libc::SYS_futex, libc::SYS_nanosleep, libc::SYS_clock_nanosleep];

/// The instruction that reads the word.
#[derive(Clone, Copy)]
pub struct Poll {
    pub address: u64,
    pub operand: Operand,
}

pub struct Loop {
    pub poll: Poll,
    /// The ends of all the instructions with which it reads the word or tries to take it.
    pub attempts: Vec<u64>,
    pub shape: LoopShape,
    /// Its instructions, apart from those of the functions that it calls.
    pub ranges: Vec<Range<u64>>,
}

pub enum Search {
    Found(Loop),
    /// The function may return without doing any work, so the loop may be its caller's.
    MayBeInCaller,
    Work,
}

/// The polling loop that the instruction at `start` is in. If the thread was asleep in the call before that, the call
/// need not be examined.
pub fn find(code: &mut impl Code, start: u64, is_after_delay: bool) -> Search {
    match find_around(code, start, is_after_delay) {
        found @ Search::Found(_) => found,
        other => find_before_yield(code, start).map_or(other, Search::Found),
    }
}

/// A lock may spin for a while, then let go of something else, yield, and start again. `start` is where the yield returns.
fn find_before_yield(code: &mut impl Code, start: u64) -> Option<Loop> {
    let call = (1..=LONGEST_CALL).find_map(|bytes| {
        let call = code.instruction(start.wrapping_sub(bytes))?;
        (call.next == start && matches!(call.flow, Flow::Call(_))).then_some(call.address)
    })?;
    Graph::calls_delay(code, call).then_some(())?;
    let function = code.function_start(call)?;
    let graph = Graph::explore(code, function, Extent::Function);
    let before =
        graph.distances_to(graph.0.iter().position(|node| node.instruction.address == call)?);
    let pauses = graph.0.iter().zip(before).filter(|(node, _)| node.instruction.is_pause);
    let (_, pause) = pauses
        .filter_map(|(node, steps)| Some((steps?, node.instruction.address)))
        .min()
        .filter(|&(steps, _)| steps <= shape::NEAR)?;
    let Search::Found(mut found) = find_around(code, pause, false) else { return None };
    found.ranges.push(call..start);
    (found.shape == LoopShape::Takes).then_some(found)
}

fn find_around(code: &mut impl Code, start: u64, is_after_delay: bool) -> Search {
    let graph = Graph::explore(code, start, Extent::Waiting { is_after_delay });
    let atomic = |index: usize| graph.0[index].instruction.atomic();
    let tests = (0..graph.0.len())
        .filter(|&index| matches!(atomic(index), Some(Atomic::Swap | Atomic::Test)));
    let is_wall = |index: usize| {
        atomic(index).is_some()
            || system_call(&graph, index).is_some_and(|number| !DELAYING_CALLS.contains(&number))
    };
    let mut choices =
        [None].into_iter().chain(tests.take(MAX_ATOMICS).map(Some)).filter(|_| !graph.0.is_empty());
    let found = choices.find_map(|test| {
        let body = graph.cycles(0, |index| Some(index) == test || !is_wall(index));
        examine(code, &graph, &body, test)
    });
    let returns = || {
        graph.0.iter().any(|node| {
            node.caller.is_none() && (node.instruction.flow == Flow::Return || node.is_delay)
        })
    };
    match found {
        Some(found) => Search::Found(found),
        None if is_after_delay || returns() => Search::MayBeInCaller,
        None => Search::Work,
    }
}

/// The number of the system call at `index`, if it is one and that is a constant.
fn system_call(graph: &Graph, index: usize) -> Option<i64> {
    let Flow::SystemCall(register) = graph.0[index].instruction.flow else { return None };
    let earlier =
        std::iter::successors(Some(index), |&at| graph.0[at].predecessors.first().copied());
    let mut earlier = earlier.skip(1).take(12).map(|at| graph.0[at].instruction);
    Some(earlier.find(|one| one.writes & register != 0)?.constant? as i64)
}

/// `test` is the atomic instruction that `body` may have.
fn examine(code: &mut impl Code, graph: &Graph, body: &Nodes, test: Option<usize>) -> Option<Loop> {
    let instruction = |index: usize| graph.0[index].instruction;
    let is_exit = |&index: &usize| {
        matches!(instruction(index).flow, Flow::Branch(_))
            && graph.0[index].successors.iter().filter(|&&next| body[next]).count() < 2
    };
    let polls = members(body).filter(is_exit).filter_map(|exit| {
        let loads = Slice::loads(graph, body, exit)?;
        let is_on_stack = |&index: &usize| {
            instruction(index).memory.is_some_and(|(operand, _)| operand.is_on_stack)
        };
        let poll = match test {
            Some(test) => loads.contains(&test).then_some(test),
            None => loads.iter().copied().min_by_key(is_on_stack),
        };
        Some((poll?, shape::attempt_after(graph, body, exit)))
    });
    let polls = Vec::from_iter(polls);
    // A loop may also poll a flag that tells it to stop.
    let &(poll, attempt) = polls.iter().min_by_key(|(_, attempt)| attempt.is_none())?;
    let attempt = test.or(attempt);

    let has_delay = members(body).any(|index| {
        graph.0[index].is_delay
            || instruction(index).is_pause
            || system_call(graph, index).is_some()
    });
    let counts =
        members(body).any(|index| matches!(instruction(index).memory, Some((_, Access::Count))));
    let operand = instruction(poll).memory?.0;
    let own = members(body).filter(|&index| graph.0[index].caller.is_none());
    let mut ranges =
        Vec::from_iter(own.map(|index| instruction(index).address..instruction(index).next));
    let shape =
        if attempt.is_some() { LoopShape::Takes } else { shape::of_reader(code, &ranges, operand) };
    let is_idle = || match has_delay {
        true => members(body).count() <= MAX_IDLE_INSTRUCTIONS,
        false => members(body).all(|index| Slice::loads(graph, body, index).is_some()),
    };
    if counts && !has_delay && attempt.is_none() || shape == LoopShape::Reads && !is_idle() {
        return None;
    }

    ranges.extend(
        attempt
            .filter(|&index| graph.0[index].caller.is_none())
            .map(|index| instruction(index).address..instruction(index).next),
    );
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        (next.start <= last.end).then(|| last.end = last.end.max(next.end)).is_some()
    });
    let is_same_word =
        |&index: &usize| instruction(index).memory.is_some_and(|(one, _)| one == operand);
    Some(Loop {
        poll: Poll { address: instruction(poll).address, operand },
        attempts: members(body)
            .filter(is_same_word)
            .chain(attempt)
            .map(|index| instruction(index).next)
            .collect(),
        shape,
        ranges,
    })
}
