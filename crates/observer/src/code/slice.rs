//! Following a value back through a loop, to the loads that it comes from.

use rustc_hash::FxHashSet;

use lockprof_code::graph::{Graph, Nodes};

use crate::arch::{Access, Flow, Operand, PRESERVED, RegisterSet};

/// Bounds the work on one value.
const MAX_DEFINITIONS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Location {
    Register(RegisterSet),
    /// A variable on the stack of the function beneath this call.
    Variable(Option<usize>, Operand),
}

pub struct Slice<'a> {
    graph: &'a Graph,
    body: &'a Nodes,
    /// The instructions whose inputs are being followed.
    path: Vec<usize>,
    visits: usize,
    /// The instructions that read memory which the loop does not itself keep, nearest first.
    loads: Vec<usize>,
}

impl<'a> Slice<'a> {
    /// The loads that the instruction at `index` depends on. `None` if it depends on an earlier round of
    /// the loop, as a counter does, or on what a call returned.
    pub fn loads(graph: &'a Graph, body: &'a Nodes, index: usize) -> Option<Vec<usize>> {
        let mut slice = Self { graph, body, path: Vec::new(), visits: 0, loads: Vec::new() };
        slice.follow(index).map(|()| slice.loads)
    }

    fn follow(&mut self, index: usize) -> Option<()> {
        let (node, instruction) = (&self.graph.0[index], self.graph.0[index].instruction);
        self.visits += 1;
        (instruction.flow == Flow::Next || self.path.is_empty()).then_some(())?;
        (!self.path.contains(&index) && self.visits <= MAX_DEFINITIONS).then_some(())?;
        self.path.push(index);
        let (mut registers, mut sources) = (instruction.reads, Vec::new());
        match instruction.memory {
            Some((operand, access)) if operand.is_on_stack => {
                registers &= !operand.registers();
                // An instruction that sets the flags as it stores has also read the variable.
                if access == Access::Load || instruction.writes != 0 {
                    sources = self.definitions(index, Location::Variable(node.caller, operand));
                    self.loads.extend(sources.is_empty().then_some(index));
                }
            }
            Some((operand, Access::Load | Access::Atomic(_))) => {
                self.loads.push(index);
                if instruction.atomic().is_some() {
                    registers = operand.registers();
                }
            }
            Some(_) => return None,
            None => {}
        }
        for bit in (0..RegisterSet::BITS).map(|bit| 1 << bit).filter(|bit| registers & bit != 0) {
            sources.extend(self.definitions(index, Location::Register(bit)));
        }
        sources.into_iter().try_for_each(|source| self.follow(source))?;
        self.path.pop().map(drop)
    }

    /// The instructions of the loop that may have been the last to set `location` before the one at `index`.
    fn definitions(&self, index: usize, location: Location) -> Vec<usize> {
        let nodes = &self.graph.0;
        let is_preserved = !matches!(location, Location::Register(bit) if bit & PRESERVED == 0);
        let (mut found, mut seen, mut pending) = (Vec::new(), FxHashSet::default(), vec![index]);
        while let Some(at) = pending.pop() {
            for &before in nodes[at].predecessors.iter().filter(|&&before| self.body[before]) {
                let returns = nodes[before].instruction.flow == Flow::Return
                    || nodes[before].is_delay && nodes[before].caller != nodes[at].caller;
                let before =
                    nodes[before].caller.filter(|_| returns && is_preserved).unwrap_or(before);
                let node = &nodes[before];
                let sets = match (location, node.instruction.memory) {
                    (Location::Register(bit), _) => {
                        node.instruction.writes & bit != 0
                            || node.is_delay
                                && !is_preserved
                                && !matches!(node.instruction.flow, Flow::SystemCall(_))
                    }
                    (Location::Variable(caller, wanted), Some((operand, access))) => {
                        access != Access::Load
                            && (node.caller, operand.base, operand.displacement)
                                == (caller, wanted.base, wanted.displacement)
                    }
                    (Location::Variable(..), None) => false,
                };
                if seen.insert(before) {
                    if sets { found.push(before) } else { pending.push(before) }
                }
            }
        }
        found
    }
}
