//! The flow of control from one instruction onwards, with small functions taken as inlined.

use rustc_hash::FxHashMap;

use crate::{Access, Flow, Instruction, Target};

const MAX_NODES: usize = 700;
const MAX_CALL_DEPTH: usize = 3;
/// A call, and the longest stub that it may go through.
const STUB_INSTRUCTIONS: usize = 3;

/// The code of one process.
pub trait Code {
    fn instruction(&mut self, address: u64) -> Option<Instruction>;
    fn pointer(&mut self, address: u64) -> Option<u64>;
    fn function_start(&mut self, address: u64) -> Option<u64>;
    /// Whether the function at `address` is known to do nothing but let time pass.
    fn is_delay(&self, address: u64) -> bool;
}

#[non_exhaustive]
pub struct Node {
    pub instruction: Instruction,
    /// The call that it is beneath, if any.
    pub caller: Option<usize>,
    pub successors: Vec<usize>,
    pub predecessors: Vec<usize>,
    /// For a call or jump, whether it goes to a function that only lets time pass.
    pub is_delay: bool,
}

impl Node {
    pub(crate) fn new(instruction: Instruction, caller: Option<usize>) -> Self {
        let (successors, predecessors) = (Vec::new(), Vec::new());
        Self { instruction, caller, successors, predecessors, is_delay: false }
    }
}

/// The first node is where the search began.
pub struct Graph(pub Vec<Node>);

/// A set of nodes.
pub type Nodes = Vec<bool>;

#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Extent {
    /// Up to each store, since a loop that stores is doing work. The call that returns to the start may be a delay.
    Waiting { is_after_delay: bool },
    /// All of the function, and none of its callees.
    Function,
}

impl Graph {
    pub fn explore(code: &mut impl Code, start: u64, extent: Extent) -> Self {
        let (mut nodes, mut known) = (Vec::<Node>::new(), FxHashMap::default());
        let mut queue = std::collections::VecDeque::from([(None, None, start)]);
        while let Some((from, caller, address)) = queue.pop_front() {
            let index = match known.get(&(caller, address)) {
                Some(&index) => index,
                None if nodes.len() == MAX_NODES => continue,
                None => {
                    let Some(instruction) = code.instruction(address) else { continue };
                    let index = nodes.len();
                    nodes.push(Node::new(instruction, caller));
                    known.insert((caller, address), index);
                    let next = follow(code, &mut nodes, start, extent);
                    queue.extend(
                        next.into_iter().flatten().map(|(caller, to)| (Some(index), caller, to)),
                    );
                    index
                }
            };
            if let Some(from) = from {
                nodes[from].successors.push(index);
                nodes[index].predecessors.push(from);
            }
        }
        Self(nodes)
    }

    /// For each node, the fewest steps by which it comes after one of `starts`, through nodes that are `allowed`.
    pub fn distances(
        &self,
        starts: impl IntoIterator<Item = usize>,
        allowed: impl Fn(usize) -> bool,
    ) -> Vec<Option<usize>> {
        self.search(starts, allowed, |node| &node.successors)
    }

    /// For each node, the fewest steps from it to `end`.
    pub fn distances_to(&self, end: usize) -> Vec<Option<usize>> {
        self.search([end], |_| true, |node| &node.predecessors)
    }

    /// Whether the call at `address` goes to a function that only lets time pass, perhaps through a stub.
    pub fn calls_delay(code: &mut impl Code, mut address: u64) -> bool {
        (0..STUB_INSTRUCTIONS).any(|_| {
            if let Some(instruction) = code.instruction(address) {
                address = target(code, instruction).unwrap_or(instruction.next);
            }
            code.is_delay(address)
        })
    }

    /// The nodes that are on a cycle through `start`, if only the `allowed` ones may be used.
    pub fn cycles(&self, start: usize, allowed: impl Fn(usize) -> bool) -> Nodes {
        let after = self.distances([start], &allowed);
        let before = self.search([start], &allowed, |node| &node.predecessors);
        after.iter().zip(before).map(|(after, before)| after.and(before).is_some()).collect()
    }

    fn search(
        &self,
        starts: impl IntoIterator<Item = usize>,
        allowed: impl Fn(usize) -> bool,
        neighbours: fn(&Node) -> &Vec<usize>,
    ) -> Vec<Option<usize>> {
        let mut distances = vec![None; self.0.len()];
        let mut queue =
            std::collections::VecDeque::from_iter(starts.into_iter().map(|start| (start, 0)));
        while let Some((index, distance)) = queue.pop_front() {
            for &next in neighbours(&self.0[index]) {
                if distances[next].is_none() && allowed(next) {
                    distances[next] = Some(distance + 1);
                    queue.push_back((next, distance + 1));
                }
            }
        }
        distances
    }
}

pub fn members(nodes: &Nodes) -> impl Iterator<Item = usize> + Clone {
    (0..nodes.len()).filter(|&index| nodes[index])
}

/// Where control can go from the last of `nodes`: beneath which call, and to which address.
fn follow(
    code: &mut impl Code,
    nodes: &mut [Node],
    start: u64,
    extent: Extent,
) -> [Option<(Option<usize>, u64)>; 2] {
    let index = nodes.len() - 1;
    let Node { instruction, caller, .. } = nodes[index];
    let next = Some((caller, instruction.next));
    let back = caller.map(|call| (nodes[call].caller, nodes[call].instruction.next));
    let Extent::Waiting { is_after_delay } = extent else {
        return match instruction.flow {
            Flow::Next | Flow::Call(_) | Flow::SystemCall(_) => [next, None],
            Flow::Branch(to) => [next, Some((None, to))],
            Flow::Jump(Target::At(to)) => [Some((None, to)), None],
            _ => [None, None],
        };
    };
    let target = target(code, instruction);
    let is_sampled_call = caller.is_none()
        && instruction.next == start
        && matches!(instruction.flow, Flow::Call(_) | Flow::SystemCall(_));
    let is_delay = is_after_delay && is_sampled_call || target.is_some_and(|to| code.is_delay(to));
    let depth = std::iter::successors(caller, |&call| nodes[call].caller).count();
    nodes[index].is_delay = is_delay;
    let only = match instruction.flow {
        _ if matches!(instruction.memory, Some((to, Access::Store)) if !to.is_on_stack) => None,
        Flow::Branch(to) => return [next, Some((caller, to))],
        Flow::Jump(_) if is_delay => back,
        Flow::Jump(_) => target.map(|to| (caller, to)),
        Flow::Call(_) if !is_delay => {
            target.filter(|_| depth < MAX_CALL_DEPTH).map(|to| (Some(index), to))
        }
        Flow::Next | Flow::Call(_) | Flow::SystemCall(_) => next,
        Flow::Return => back,
        Flow::Trap => None,
    };
    [only, None]
}

fn target(code: &mut impl Code, instruction: Instruction) -> Option<u64> {
    match instruction.flow {
        Flow::Call(Target::At(to)) | Flow::Jump(Target::At(to)) => Some(to),
        Flow::Call(Target::Through(at)) | Flow::Jump(Target::Through(at)) => code.pointer(at),
        _ => None,
    }
}
