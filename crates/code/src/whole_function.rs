//! The flow of control through all of a function, as a module's file has it.

use crate::graph::{Graph, Node};
use crate::nesting::on_cycles;
use crate::x86_64::{jump_tables, summary, sweep};
use crate::{Flow, Target};

/// How many entries are read from all the jump tables of one function.
const MAX_TABLE_ENTRIES: usize = 1 << 16;

/// A run of a function's code. A compiler may move the unlikely blocks to a second one.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Part<'a> {
    pub start: u64,
    pub bytes: &'a [u8],
}

impl<'a> Part<'a> {
    pub fn new(start: u64, bytes: &'a [u8]) -> Self {
        Self { start, bytes }
    }

    pub fn contains(self, address: u64) -> bool {
        address.wrapping_sub(self.start) < self.bytes.len() as u64
    }
}

/// The module around a function.
pub trait Image {
    fn read(&self, address: u64, length: u64) -> Option<&[u8]>;
    /// Whether a call to `target` is known never to return, as one to `abort` is.
    fn never_returns(&mut self, target: Target) -> bool;
}

impl Graph {
    /// Every instruction of `parts`, even those that only an exception reaches. The function starts with
    /// the first part.
    pub fn of_function(parts: &[Part], image: &mut dyn Image) -> Self {
        let code = parts.iter().copied().flat_map(sweep);
        let mut graph = Self(code.map(|one| Node::new(summary(&one), None)).collect());
        let mut places =
            Vec::from_iter(graph.0.iter().map(|node| node.instruction.address).zip(0..));
        places.sort_unstable();
        let node_at = |address: u64| -> Option<usize> {
            Some(places[places.binary_search_by_key(&address, |place| place.0).ok()?].1)
        };

        let mut has_indirect_jump = false;
        for from in 0..graph.0.len() {
            let one = graph.0[from].instruction;
            has_indirect_jump |= one.flow == Flow::Jump(Target::Unknown);
            let targets = match one.flow {
                Flow::Branch(to) => [Some(one.next), Some(to)],
                Flow::Jump(Target::At(to)) => [Some(to), None],
                Flow::Jump(_) | Flow::Return => continue,
                _ if one.is_fault => continue,
                _ => [Some(one.next), None],
            };
            targets.into_iter().flatten().filter_map(node_at).for_each(|to| graph.link(from, to));
        }
        if has_indirect_jump {
            graph.link_cases(parts, image, node_at);
        }
        graph.cut_dead_ends(image);
        graph
    }

    /// Removes the returns from calls that never return, where they would close a loop or enter one. Other
    /// calls are not looked up, since that is slow.
    fn cut_dead_ends(&mut self, image: &mut dyn Image) {
        for after in on_cycles(self) {
            if let Some(call) = after.checked_sub(1)
                && let Flow::Call(target) = self.0[call].instruction.flow
                && self.0[call].successors == [after]
                && image.never_returns(target)
            {
                self.0[call].successors.clear();
                self.0[after].predecessors.retain(|&before| before != call);
            }
        }
    }

    /// A table ends where the next begins, or at an entry that is not one of the function's instructions.
    fn link_cases(
        &mut self,
        parts: &[Part],
        image: &dyn Image,
        node_at: impl Fn(u64) -> Option<usize>,
    ) {
        let mut tables = jump_tables(parts);
        tables.sort_by_key(|table| table.start);
        let mut entries_left = MAX_TABLE_ENTRIES;
        for &table in &tables {
            let Some(from) = node_at(table.jump) else { continue };
            let next = tables.get(tables.partition_point(|other| other.start <= table.start));
            let (end, size) = (next.map_or(u64::MAX, |next| next.start), table.entry_bytes());
            let entries = (table.start..end).step_by(size as usize).take(entries_left);
            let cases = entries.map_while(|at| node_at(table.target(image.read(at, size)?)?));
            let mut cases = Vec::from_iter(cases);
            entries_left -= cases.len();
            cases.sort_unstable();
            cases.dedup();
            cases.into_iter().for_each(|to| self.link(from, to));
        }
    }

    fn link(&mut self, from: usize, to: usize) {
        self.0[from].successors.push(to);
        self.0[to].predecessors.push(from);
    }
}
