//! From chains of addresses to contexts of named frames.

use std::rc::Rc;

use lockprof_profile::file::{Frame, Function, MAX_DEPTH};
use lockprof_profile::live::{self, Arena, Entry, Id, Node, NodeKind};
use rustc_hash::FxHashMap;

use crate::builder::Builder;
use crate::roles::is_standard;
use crate::symbols::{Binary, Callee, Place, TailCalls};
use crate::wrappers::is_lock_wrapper;

/// A context with its depth. `None` is the parent of the roots.
type Chain = Option<(u32, usize)>;

pub struct Contexts<'a> {
    pub builder: Builder,
    pub binaries: &'a [Binary<'a>],
    arena: Arena<'a>,
    modules: FxHashMap<Id<live::Module>, usize>,
    tail_calls: TailCalls<'a>,
    frames: FxHashMap<Place, Rc<[u32]>>,
    elided: FxHashMap<(Place, Callee, Option<Place>), Rc<[u32]>>,
    chains: FxHashMap<Id<Node>, Chain>,
}

impl<'a> Contexts<'a> {
    pub fn new(
        arena: Arena<'a>,
        binaries: &'a [Binary<'a>],
        modules: FxHashMap<Id<live::Module>, usize>,
        builder: Builder,
    ) -> Self {
        Self {
            builder,
            binaries,
            arena,
            modules,
            tail_calls: TailCalls::new(binaries),
            frames: FxHashMap::default(),
            elided: FxHashMap::default(),
            chains: FxHashMap::default(),
        }
    }

    pub fn place(&self, module: &live::Word, address: &live::Word) -> Option<Place> {
        // The program can overwrite an address with one that no module has.
        let address = Some(address.get()).filter(|&address| address < 1 << 56)?;
        Some(Place { binary: *self.modules.get(&module.id()?)?, address })
    }

    /// An address within the instruction that `node` stands for.
    fn instruction(&self, node: &Node) -> Option<Place> {
        let place = self.place(&node.module, &node.address)?;
        let back = NodeKind::load(&node.kind) == Some(NodeKind::Return);
        Some(Place { address: place.address.checked_sub(back.into())?, ..place })
    }

    /// The context of a sample that was taken at `node`, or in a `hook` that it called. `acquired`
    /// is the call that took the lock.
    pub fn context(
        &mut self,
        node: Id<Node>,
        hook: Option<Callee>,
        acquired: Option<Id<Node>>,
    ) -> Option<u32> {
        let leaf = self.arena.get(node)?;
        let chain = self.chain(leaf);
        let acquired = acquired.and_then(|id| self.instruction(self.arena.get(id)?.fields));
        let elided = hook.and_then(|hook| self.elided(&leaf, hook, acquired));
        Some(self.extend(chain, &elided.unwrap_or_default())?.0)
    }

    /// The frame in which the program chose to make the lock call at `node`.
    pub fn lock_call(&mut self, node: Id<Node>) -> Option<u32> {
        let frames = self.frames(self.instruction(self.arena.get(node)?.fields)?);
        let profile = &self.builder.profile;
        frames.iter().rev().copied().find(|&frame| {
            let frame = profile.frames[frame as usize];
            let name = &profile.functions[frame.function as usize].name;
            let file = frame.file.map(|file| profile.files[file as usize].as_str());
            !is_standard(name, file) && !is_lock_wrapper(name)
        })
    }

    fn chain(&mut self, leaf: Entry<'a, Node>) -> Chain {
        // A parent is written before its child, which also rules out a cycle.
        let arena = self.arena;
        let parent = |node: &Entry<'a, Node>| {
            arena.get(node.parent.id::<Node>().filter(|id| id.bits() < node.id.bits())?)
        };
        let ancestors = std::iter::successors(Some(leaf), parent);
        let new: Vec<_> =
            ancestors.take_while(|node| !self.chains.contains_key(&node.id)).collect();
        for node in new.into_iter().rev() {
            let caller = parent(&node);
            let mut chain = caller.and_then(|caller| self.chains[&caller.id]);
            if let Some(place) = self.instruction(&node) {
                let callee = self.tail_calls.function(place).map(Callee::Function);
                // A jump to one of the C library's lock functions is known as one to a hook.
                let hooks = [Callee::Unlock, Callee::Lock]
                    .into_iter()
                    .filter(|_| self.binaries[place.binary].has_pthreads());
                let callees = Vec::from_iter(callee.into_iter().chain(hooks));
                let elided = callees.into_iter().find_map(|to| {
                    self.elided(caller.as_ref()?, to, None).filter(|frames| !frames.is_empty())
                });
                chain = self.extend(chain, &elided.unwrap_or_default());
                let frames = self.frames(place);
                chain = self.extend(chain, &frames);
            } else {
                let truncated = NodeKind::load(&node.kind) == Some(NodeKind::Truncated);
                let frame =
                    self.builder.marker(if truncated { "[truncated]" } else { "[unknown]" });
                chain = self.extend(chain, &[frame]);
            }
            self.chains.insert(node.id, chain);
        }
        self.chains[&leaf.id]
    }

    fn extend(&mut self, chain: Chain, frames: &[u32]) -> Chain {
        frames.iter().fold(chain, |chain, &frame| match chain {
            Some((_, MAX_DEPTH)) => chain,
            Some((parent, depth)) => Some((self.builder.context(Some(parent), frame), depth + 1)),
            None => Some((self.builder.context(None, frame), 1)),
        })
    }

    fn frames(&mut self, place: Place) -> Rc<[u32]> {
        let Self { builder, binaries, frames, .. } = self;
        let describe = || {
            let found = binaries[place.binary].frames(place.address).into_iter().enumerate();
            let interned = found.map(|(depth, found)| {
                let module = Some(place.binary as u32);
                let function = Function { name: found.name, signature: found.signature, module };
                let frame = Frame {
                    function: builder.function(function),
                    file: found.file.map(|file| builder.file(file)),
                    line: found.line,
                    address: place.address,
                    inlined: depth > 0,
                };
                builder.frame(frame)
            });
            interned.collect()
        };
        frames.entry(place).or_insert_with(describe).clone()
    }

    /// The frames that tail calls removed between `caller` and `callee`.
    fn elided(
        &mut self,
        caller: &Node,
        callee: Callee,
        acquired: Option<Place>,
    ) -> Option<Rc<[u32]>> {
        let after_call = self.place(&caller.module, &caller.address)?;
        if NodeKind::load(&caller.kind) != Some(NodeKind::Return) || after_call.address == 0 {
            return None;
        }
        let key = (after_call, callee, acquired);
        if !self.elided.contains_key(&key) {
            let functions = self.tail_calls.between(after_call, callee, acquired);
            let frames =
                functions.iter().flat_map(|jumps| self.leaving_by(jumps, acquired)).collect();
            self.elided.insert(key, frames);
        }
        self.elided.get(&key).cloned()
    }

    /// The frames of a function that left by one of `jumps`. Where those are on different lines,
    /// the line that took the lock is used, or else no line.
    fn leaving_by(&mut self, jumps: &[Place], acquired: Option<Place>) -> Vec<u32> {
        let source = |place: Place| self.binaries[place.binary].frames(place.address);
        let first = source(jumps[0]);
        if jumps[1..].iter().all(|&jump| source(jump) == first) {
            return self.frames(jumps[0]).to_vec();
        }
        let function = self.tail_calls.function(jumps[0]);
        if let Some(acquired) = acquired.filter(|&at| self.tail_calls.function(at) == function) {
            return vec![self.frames(acquired)[0]];
        }
        let outermost = self.frames(jumps[0])[0] as usize;
        let frame = Frame { line: 0, address: 0, ..self.builder.profile.frames[outermost] };
        vec![self.builder.frame(frame)]
    }
}
