//! Telling from the code around a polling loop whether it can be a lock's.

use std::ops::Range;

use lockprof_code::graph::{Extent, Graph, Nodes};
use lockprof_profile::live::LoopShape;

use super::Code;
use crate::arch::{Access, Atomic, Flow, Operand};

/// The most instructions between a loop and the atomic instruction that belongs with it.
pub const NEAR: usize = 28;

/// An atomic instruction that comes soon after the loop's `exit`, and soon leads back into the loop.
pub fn attempt_after(graph: &Graph, body: &Nodes, exit: usize) -> Option<usize> {
    let is_atomic = |index: usize| graph.0[index].instruction.atomic().is_some();
    let first_atomics = graph.distances([exit], |index| {
        !body[index] && !graph.0[index].predecessors.iter().all(|&before| is_atomic(before))
    });
    let leads_back = |&attempt: &usize| {
        let after = graph.distances([attempt], |index| !is_atomic(index));
        let is_near = |index: usize| after[index].is_some_and(|steps| steps <= NEAR);
        let decides = |index: usize| {
            is_near(index)
                && !body[index]
                && matches!(graph.0[index].instruction.flow, Flow::Branch(_))
        };
        (0..body.len()).any(|index| body[index] && is_near(index)) && (0..body.len()).any(decides)
    };
    (0..body.len())
        .filter(|&index| {
            is_atomic(index) && first_atomics[index].is_some_and(|steps| steps <= NEAR)
        })
        .find(leads_back)
}

/// The shape of a loop that only reads the word at `operand`, from the way into it.
pub fn of_reader(code: &mut impl Code, ranges: &[Range<u64>], operand: Operand) -> LoopShape {
    let Some(start) = ranges.first().and_then(|first| code.function_start(first.start)) else {
        return LoopShape::Reads;
    };
    let graph = Graph::explore(code, start, Extent::Function);
    let (all, instruction) = (0..graph.0.len(), |index: usize| graph.0[index].instruction);
    let is_in_loop =
        |index: usize| ranges.iter().any(|range| range.contains(&instruction(index).address));
    let steps_to_loop = |from: usize, avoided: usize| {
        let distances = graph.distances([from], |index| index != avoided);
        all.clone().filter(|&index| is_in_loop(index)).filter_map(|index| distances[index]).min()
    };
    // Drawing a ticket, or putting a node at the end of a queue.
    let joins = |&index: &usize| match instruction(index).memory {
        Some((_, Access::Atomic(Atomic::FetchAdd))) => true,
        Some((to, Access::Atomic(Atomic::Swap))) => usize::from(to.bytes) == size_of::<usize>(),
        _ => false,
    };
    let entries =
        all.clone().filter(joins).filter_map(|index| Some((steps_to_loop(index, index)?, index)));
    let Some((_, entry)) = entries.min().filter(|&(steps, _)| steps <= NEAR) else {
        return LoopShape::Reads;
    };

    // At a barrier, a thread writes the word in place of waiting. At a lock it does so after waiting.
    let after_entry = graph.distances([entry], |index| {
        !is_in_loop(index) && !matches!(instruction(index).flow, Flow::Call(_))
    });
    let after_loop =
        graph.distances(all.clone().filter(|&index| is_in_loop(index)), |index| index != entry);
    let lets_all_go = |index: usize| {
        let writes = instruction(index).memory.is_some_and(|(to, access)| {
            access != Access::Load
                && !to.is_on_stack
                && (to.displacement, to.bytes) == (operand.displacement, operand.bytes)
        });
        writes
            && index != entry
            && after_entry[index].is_some_and(|steps| steps <= NEAR)
            && after_loop[index].is_none()
            && steps_to_loop(entry, index).is_some()
    };
    match instruction(entry).atomic() == Some(Atomic::FetchAdd) && all.clone().any(lets_all_go) {
        true => LoopShape::Barrier,
        false => LoopShape::Queues,
    }
}
