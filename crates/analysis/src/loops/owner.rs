//! Where a loop is written: in which of the inlined functions, and on which line.

use std::rc::Rc;

use lockprof_code::Flow;
use lockprof_code::graph::Graph;
use lockprof_code::nesting::Loop;
use rustc_hash::FxHashMap;

use crate::libraries::is_part_of_lock;
use crate::roles::is_standard;
use crate::symbols::{Binary, SourceFrame};
use crate::wrappers::{is_lock_wrapper, mentions_locks};

/// How many of a loop's tests, and how many of its other instructions, are looked up.
const MAX_LOOKUPS: usize = 12;

/// The functions at an address, outermost first.
pub type Chain = Rc<[SourceFrame]>;

pub struct Chains<'b, 'a> {
    binary: &'b Binary<'a>,
    known: FxHashMap<u64, Chain>,
}

impl<'b, 'a> Chains<'b, 'a> {
    pub fn new(binary: &'b Binary<'a>) -> Self {
        Self { binary, known: FxHashMap::default() }
    }

    pub fn at(&mut self, address: u64) -> Chain {
        self.known.entry(address).or_insert_with(|| self.binary.frames(address).into()).clone()
    }
}

/// The depth of the innermost inlined call that two chains of one function are both in.
pub fn shared_depth(one: &[SourceFrame], other: &[SourceFrame]) -> usize {
    let calls = one.windows(2).zip(other.windows(2));
    calls.take_while(|(a, b)| a[0].line == b[0].line && a[1].name == b[1].name).count()
}

/// The depth of the innermost of the program's own frames, if it is not just a lock's. A loop of an
/// inlined iterator or algorithm is thus shown in the function that uses it.
pub fn own_depth(chain: &[SourceFrame]) -> Option<usize> {
    let depth = chain.iter().rposition(|one| !is_standard(&one.name, one.file.as_deref()))?;
    let is_lock = is_lock_wrapper(&chain[depth].name)
        || is_part_of_lock(&chain[depth].name)
        || chain[depth + 1..].iter().any(|one| mentions_locks(&one.name));
    (!is_lock).then_some(depth)
}

/// Up to [`MAX_LOOKUPS`] of `nodes`, evenly spaced.
fn spaced(nodes: Vec<usize>) -> impl Iterator<Item = usize> {
    let step = nodes.len().div_ceil(MAX_LOOKUPS).max(1);
    nodes.into_iter().step_by(step)
}

/// The chain that ends in the function and line of the loop. `None` for a loop that is not shown.
///
/// The function is the innermost one that all of the loop is in. Only branches, calls and accesses to
/// memory count, since a compiler moves the other instructions between functions. The line is the first
/// of those whose branches repeat or leave the loop, which for `for` and `while` is the statement's own.
/// `is_nested` says whether a node is in a loop inside this one.
pub fn of(
    graph: &Graph,
    found: &Loop,
    is_nested: impl Fn(usize) -> bool,
    chains: &mut Chains,
) -> Option<Vec<SourceFrame>> {
    let instruction = |node: usize| &graph.0[node].instruction;
    let those = |is_wanted: &dyn Fn(usize) -> bool| {
        Vec::from_iter(found.nodes.iter().copied().filter(|&node| is_wanted(node)))
    };
    let is_branch = |node| matches!(instruction(node).flow, Flow::Branch(_));
    let leaves = |node: usize| graph.0[node].successors.iter().any(|&next| !found.contains(next));
    let repeats = |node: usize| graph.0[node].successors.contains(&found.header);
    let is_fixed = |node| {
        matches!(instruction(node).flow, Flow::Branch(_) | Flow::Call(_))
            || instruction(node).memory.is_some_and(|(operand, _)| !operand.is_on_stack)
    };
    let choices: [&dyn Fn(usize) -> bool; 3] = [
        &|node| is_branch(node) && !is_nested(node) && (leaves(node) || repeats(node)),
        &is_fixed,
        &|node| node == found.header,
    ];
    let tests = choices.into_iter().map(those).find(|nodes| !nodes.is_empty())?;
    let tests = Vec::from_iter(spaced(tests).map(|node| chains.at(instruction(node).address)));

    let first = &tests[0];
    let mut depth = tests.iter().map(|test| shared_depth(first, test)).min()?;
    for node in spaced(those(&is_fixed)) {
        if depth > 0 {
            depth = depth.min(shared_depth(first, &chains.at(instruction(node).address)));
        }
    }
    let depth = own_depth(first.get(..=depth)?)?;
    let earliest = tests.iter().min_by_key(|test| (test[depth].line == 0, test[depth].line))?;
    Some(earliest[..=depth].to_vec())
}
