//! The polling loops that have been found in one process, and their records.

use std::rc::Rc;

use lockprof_profile::live::{self, Id, Node, NodeKind};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::arch::{self, Instruction, Write};
use crate::code::{self, Code, Loop, Search};
use crate::memory::BlockReader;
use crate::modules::Modules;
use crate::process::{AddressSpace, Loaded};
use crate::tables::Tables;
use crate::task::Task;

/// A loop may be this many calls above the sampled instruction.
const MAX_DEPTH: usize = 4;
/// What is known is forgotten at this size, so that memory does not follow the size of the program.
const MAX_KNOWN: usize = 32_768;
/// An instruction that is further into its function is not decoded.
const MAX_FUNCTION_BYTES: u64 = 256 << 10;
/// Decoding that starts inside an instruction falls into step within this many bytes, in practice.
const RESYNCHRONISING_BYTES: u64 = 192;

#[derive(Clone)]
enum Known {
    /// An address that has had one sample. Most get no other, and are not worth decoding.
    SeenOnce,
    Loop(Rc<Loop>),
    MayBeInCaller,
    Work,
}

#[derive(Default)]
pub struct Loops {
    /// By address, and whether the thread was asleep.
    known: FxHashMap<(u64, bool), Known>,
    writes: FxHashMap<u64, Option<Write>>,
    /// The ends of the instructions with which any of the loops tries its word.
    pub attempts: FxHashSet<u64>,
}

/// What reading a process's code needs.
pub struct Reader<'a, 't> {
    pub space: &'a mut AddressSpace,
    pub task: &'a Task,
    pub modules: &'a mut Modules,
    pub tables: &'a mut Tables<'t>,
    pub yield_hook: u64,
}

struct Blocks<'a, 'r, 't>(&'a mut Reader<'r, 't>, BlockReader<'a>);

impl Code for Blocks<'_, '_, '_> {
    fn instruction(&mut self, address: u64) -> Option<Instruction> {
        // The agent's other hooks do work, or time the wait themselves.
        self.0.module(address).filter(|(module, _)| !module.is_agent)?;
        arch::decode(&self.1.bytes::<16>(address), address)
    }

    fn pointer(&mut self, address: u64) -> Option<u64> {
        self.1.word(address)
    }

    fn function_start(&mut self, address: u64) -> Option<u64> {
        self.0.function_start(address)
    }

    fn is_delay(&self, address: u64) -> bool {
        address == self.0.yield_hook
    }
}

impl Reader<'_, '_> {
    pub fn module(&mut self, address: u64) -> Option<Loaded> {
        self.space.module(address, self.task, self.modules, &mut self.tables.log)
    }

    fn function_start(&mut self, address: u64) -> Option<u64> {
        let (module, bias) = self.module(address)?;
        Some(module.function_start(address.wrapping_sub(bias))?.wrapping_add(bias))
    }

    /// The loop that a thread is in. `addresses` are where its functions go on from, innermost first.
    pub fn find_loop(
        &mut self,
        addresses: impl Iterator<Item = u64>,
        is_asleep: bool,
    ) -> Option<Rc<Loop>> {
        if self.space.loops.known.len() > MAX_KNOWN {
            self.space.loops = Loops::default();
        }
        for (depth, address) in addresses.take(MAX_DEPTH).enumerate() {
            let known = match self.space.loops.known.get(&(address, is_asleep)) {
                None if depth == 0 && !is_asleep => Known::SeenOnce,
                None | Some(Known::SeenOnce) => self.search(address, is_asleep),
                Some(known) => known.clone(),
            };
            self.space.loops.known.insert((address, is_asleep), known.clone());
            match known {
                Known::Loop(found) => return Some(found),
                Known::MayBeInCaller => {}
                Known::SeenOnce | Known::Work => break,
            }
        }
        None
    }

    /// The loop of the agent's sample at `node`.
    pub fn find_sampled_loop(&mut self, node: Id<Node>) -> Option<Rc<Loop>> {
        let arena = self.tables.arena;
        let nodes =
            std::iter::successors(arena.get(node), |node| arena.get(node.parent.id::<Node>()?));
        let addresses = nodes.map_while(|node| {
            let module = arena.get(node.module.id::<live::Module>()?)?;
            (NodeKind::load(&node.kind) != Some(NodeKind::Truncated))
                .then(|| node.address.get().wrapping_add(module.bias.get()))
        });
        self.find_loop(addresses, false)
    }

    fn search(&mut self, address: u64, is_asleep: bool) -> Known {
        let memory = self.space.memory.clone();
        match code::find(&mut Blocks(self, BlockReader::new(&memory)), address, is_asleep) {
            Search::Found(found) => {
                if let Some((module, bias)) = self.module(address) {
                    self.tables.add_loop(module.id, bias, &found);
                }
                self.space.loops.attempts.extend(&found.attempts);
                Known::Loop(found.into())
            }
            Search::MayBeInCaller => Known::MayBeInCaller,
            Search::Work => Known::Work,
        }
    }

    /// The instruction that ends at `end`.
    pub fn write_before(&mut self, end: u64) -> Option<Write> {
        if let Some(&known) = self.space.loops.writes.get(&end) {
            return known;
        }
        let start = self
            .function_start(end.wrapping_sub(1))
            .or_else(|| self.module(end).and(end.checked_sub(RESYNCHRONISING_BYTES)))
            .filter(|&start| end - start <= MAX_FUNCTION_BYTES);
        let write = start.and_then(|start| {
            Write::ending_at(&self.space.memory.bytes(start, end - start + 64), start, end)
        });
        self.space.loops.writes.insert(end, write);
        write
    }
}
