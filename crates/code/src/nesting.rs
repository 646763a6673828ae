//! The loops of a graph, and how they nest.
//!
//! A loop is a strongly connected component. Its header is the node by which a depth-first search first
//! enters it. The loops inside it are the components that remain without that header. So a loop with
//! several entries is found too.

use crate::graph::Graph;

/// Loops that are nested more deeply count as part of the one around them. Each level takes one pass
/// over the graph at most.
pub const MAX_NESTING: usize = 16;

#[non_exhaustive]
pub struct Loop {
    pub header: usize,
    /// The index of the loop around it, which comes earlier in the list.
    pub parent: Option<usize>,
    /// How many loops are around it.
    pub depth: usize,
    /// In ascending order, with those of the loops inside it.
    pub nodes: Vec<usize>,
}

impl Loop {
    pub fn contains(&self, node: usize) -> bool {
        self.nodes.binary_search(&node).is_ok()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unvisited,
    /// Its place on the stack of nodes that have no component yet.
    Open(usize),
    /// It has its component, or is not being searched.
    Closed,
}

/// Tarjan's algorithm, without recursion. It searches the unvisited nodes that `roots` lead to, and returns
/// each component that has a cycle, with its header first.
fn components(graph: &Graph, states: &mut [State], roots: &[usize]) -> Vec<Vec<usize>> {
    struct Visit {
        node: usize,
        place: usize,
        /// The lowest place on the stack that it is known to lead to.
        lowest: usize,
        edges_followed: usize,
    }
    let (mut found, mut stack, mut path) = (Vec::new(), Vec::new(), Vec::<Visit>::new());
    let mut roots = roots.iter();
    loop {
        let next = match path.last_mut() {
            Some(visit) => {
                visit.edges_followed += 1;
                graph.0[visit.node].successors.get(visit.edges_followed - 1)
            }
            None => roots.next(),
        };
        let lowest = match next.map(|&node| (node, states[node])) {
            Some((_, State::Closed)) => continue,
            Some((_, State::Open(place))) => place,
            Some((node, State::Unvisited)) => {
                let place = stack.len();
                states[node] = State::Open(place);
                stack.push(node);
                path.push(Visit { node, place, lowest: place, edges_followed: 0 });
                continue;
            }
            None => {
                let Some(Visit { node, place, lowest, .. }) = path.pop() else { return found };
                if lowest == place {
                    stack[place..].iter().for_each(|&member| states[member] = State::Closed);
                    if stack.len() > place + 1 || graph.0[node].successors.contains(&node) {
                        found.push(stack[place..].to_vec());
                    }
                    stack.truncate(place);
                }
                lowest
            }
        };
        if let Some(visit) = path.last_mut() {
            visit.lowest = visit.lowest.min(lowest);
        }
    }
}

/// The nodes that are in any loop.
pub(crate) fn on_cycles(graph: &Graph) -> Vec<usize> {
    let mut states = vec![State::Unvisited; graph.0.len()];
    components(graph, &mut states, &Vec::from_iter(0..graph.0.len())).concat()
}

/// The loops of `graph`, each before those inside it.
pub fn loops(graph: &Graph) -> Vec<Loop> {
    let new = |mut nodes: Vec<usize>, parent, depth| {
        let header = nodes[0];
        nodes.sort_unstable();
        Loop { header, parent, depth, nodes }
    };
    let mut states = vec![State::Unvisited; graph.0.len()];
    let outermost = components(graph, &mut states, &Vec::from_iter(0..graph.0.len()));
    let mut loops = Vec::from_iter(outermost.into_iter().map(|nodes| new(nodes, None, 0)));
    let mut index = 0;
    while let Some(outer) = loops.get(index).filter(|outer| outer.depth + 1 < MAX_NESTING) {
        outer.nodes.iter().for_each(|&node| states[node] = State::Unvisited);
        states[outer.header] = State::Closed;
        let inner = components(graph, &mut states, &graph.0[outer.header].successors);
        let depth = outer.depth + 1;
        loops.extend(inner.into_iter().map(|nodes| new(nodes, Some(index), depth)));
        index += 1;
    }
    loops
}

#[cfg(test)]
#[path = "nesting_tests.rs"]
mod tests;
