//! Putting back the frames that tail calls remove.
//!
//! An optimiser turns a function's last call into a jump, and the last call of a critical section
//! is very often the unlock. The holder's own function is then missing from its stack. But the
//! call above still names it, and its code still holds the jump. A frame is put back only if every
//! chain of jumps from that call to the frame below passes through it.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::Binary;
use super::arch::{self, Destination};
use super::demangle::original;

const MAX_CHAIN: usize = 4;
const MAX_VISITS: usize = 256;

/// An address in one of the binaries.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place {
    pub binary: usize,
    pub address: u64,
}

/// Where a call ended up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Callee {
    /// The function that starts here.
    Function(Place),
    /// One of the agent's hooks for taking a lock.
    Lock,
    /// One of its hooks for releasing a lock.
    Unlock,
    /// A hook that both waits and ends the waits of others.
    Either,
}

#[derive(Default)]
struct Branches {
    /// By return address.
    calls: FxHashMap<u64, Callee>,
    /// The jumps that leave the function.
    jumps: Vec<(u64, Callee)>,
}

pub struct TailCalls<'a> {
    binaries: &'a [Binary<'a>],
    branches: FxHashMap<Place, Rc<Branches>>,
}

fn hook(name: &[u8]) -> Option<Callee> {
    const FAMILIES: &[&str] = &[
        "pthread_mutex_",
        "pthread_spin_",
        "pthread_rwlock_",
        "pthread_cond_",
        "pthread_barrier_",
        "mtx_",
        "cnd_",
        "sem_",
        "omp_",
        "GOMP_critical_",
    ];
    let name = str::from_utf8(name).ok()?;
    match name {
        "syscall"
        | "lockprof_mark"
        | "GOMP_barrier"
        | "GOMP_barrier_cancel"
        | "__kmpc_barrier"
        | "flock"
        | "fcntl"
        | "fcntl64"
        | "lockf"
        | "lockf64"
        | "semop"
        | "semtimedop" => {
            return Some(Callee::Either);
        }
        "lockprof_decide_" | "__kmpc_critical" | "__kmpc_critical_with_hint" => {
            return Some(Callee::Lock);
        }
        "__kmpc_end_critical" | "close" => return Some(Callee::Unlock),
        _ => {}
    }
    let verb = FAMILIES.iter().find_map(|family| name.strip_prefix(family))?;
    let ends_with = |endings: &[&str]| endings.iter().any(|ending| verb.ends_with(ending));
    match verb {
        _ if verb.ends_with("wait") => Some(Callee::Either),
        _ if verb.starts_with("unset")
            || ends_with(&["unlock", "signal", "broadcast", "post", "end"]) =>
        {
            Some(Callee::Unlock)
        }
        _ if verb.starts_with("init") || verb.starts_with("destroy") => None,
        _ => ends_with(&["lock", "start"]).then_some(Callee::Lock),
    }
}

impl<'a> TailCalls<'a> {
    pub fn new(binaries: &'a [Binary<'a>]) -> Self {
        Self { binaries, branches: FxHashMap::default() }
    }

    /// The start of the function around `place`.
    pub fn function(&self, place: Place) -> Option<Place> {
        let code = self.binaries[place.binary].code(place.address)?;
        Some(Place { address: code.range.start, ..place })
    }

    /// The functions between the call that returns to `after_call` and `callee`, outermost first,
    /// each as the jumps by which it may have left.
    ///
    /// A call through a pointer names nothing. For that case, `suspect` is a place in a function
    /// that is known to have run beneath it.
    pub fn between(
        &mut self,
        after_call: Place,
        callee: Callee,
        suspect: Option<Place>,
    ) -> Vec<Vec<Place>> {
        let caller = self.function(Place { address: after_call.address - 1, ..after_call });
        let called =
            caller.and_then(|at| self.branches(at).calls.get(&after_call.address).copied());
        let suspect = suspect.and_then(|at| self.function(at)).filter(|&at| Some(at) != caller);
        let first = match called.or(suspect.map(Callee::Function)) {
            Some(Callee::Function(first)) if Callee::Function(first) != callee => first,
            _ => return Vec::new(),
        };

        let (mut chains, mut visits) = (Vec::new(), 0);
        self.search(first, callee, &mut Vec::new(), &mut chains, &mut visits);
        // A search that was cut short vouches only for the function that it started in.
        let certain = if visits < MAX_VISITS { MAX_CHAIN } else { 1 };
        let common = (0..certain).map_while(|step| {
            let steps: Option<Vec<&Step>> = chains.iter().map(|chain| chain.get(step)).collect();
            let steps = steps?;
            let function = steps.first()?.function;
            let jumps = steps.iter().map(|step| Place { address: step.jump, ..function }).collect();
            steps.iter().all(|step| step.function == function).then_some((function, jumps))
        });
        let mut common: Vec<(Place, Vec<Place>)> = common.collect();

        // A function's jump to its own cold or split-off part is no call.
        let mut below = if let Callee::Function(at) = callee { self.symbol(at) } else { None };
        common.reverse();
        common.retain(|&(function, _)| {
            let symbol = self.symbol(function);
            std::mem::replace(&mut below, symbol).is_none_or(|below| Some(below) != symbol)
        });
        common.into_iter().rev().map(|(_, jumps)| jumps).collect()
    }

    fn symbol(&self, function: Place) -> Option<&'a str> {
        let symbol = self.binaries[function.binary].code(function.address)?.symbol?;
        str::from_utf8(symbol).ok().map(original)
    }

    fn search(
        &mut self,
        function: Place,
        goal: Callee,
        chain: &mut Vec<Step>,
        found: &mut Vec<Vec<Step>>,
        visits: &mut usize,
    ) {
        let seen = chain.iter().any(|step| step.function == function);
        if seen || chain.len() == MAX_CHAIN || *visits >= MAX_VISITS {
            return;
        }
        *visits += 1;
        for &(jump, target) in &self.branches(function).jumps {
            chain.push(Step { function, jump });
            match target {
                _ if target == goal => found.push(chain.clone()),
                Callee::Either if !matches!(goal, Callee::Function(_)) => found.push(chain.clone()),
                Callee::Function(next) => self.search(next, goal, chain, found, visits),
                _ => {}
            }
            chain.pop();
        }
    }

    fn branches(&mut self, function: Place) -> Rc<Branches> {
        if !self.branches.contains_key(&function) {
            let branches = self.decode(function).unwrap_or_default();
            self.branches.insert(function, branches.into());
        }
        self.branches[&function].clone()
    }

    fn decode(&self, function: Place) -> Option<Branches> {
        let binary = &self.binaries[function.binary];
        let range = binary.code(function.address)?.range;
        let mut branches = Branches::default();
        for branch in arch::branches(binary.bytes(range.clone())?, range.start) {
            let imported = |name| self.resolve(function.binary, name);
            let own = |address| {
                let place = Place { address, ..function };
                // In a static program the hooks are linked in, under other names.
                let linked = self.symbol(place).and_then(|name| name.strip_prefix("__wrap_"));
                let start = self.function(place).filter(|&start| start == place);
                linked.and_then(|name| hook(name.as_bytes())).or(start.map(Callee::Function))
            };
            let target = match branch.destination {
                Destination::Direct(address) if !branch.is_call && range.contains(&address) => None,
                Destination::Direct(address) => {
                    binary.stub(address).map_or_else(|| own(address), imported)
                }
                Destination::Slot(slot) => binary
                    .import(slot)
                    .map_or_else(|| binary.own_address(slot).and_then(own), imported),
            };
            match target {
                Some(target) if branch.is_call => _ = branches.calls.insert(branch.next, target),
                Some(target) => branches.jumps.push((branch.address, target)),
                None => {}
            }
        }
        Some(branches)
    }

    fn resolve(&self, importer: usize, name: &[u8]) -> Option<Callee> {
        let defined = |binary: usize| {
            Some(Callee::Function(Place { binary, address: self.binaries[binary].export(name)? }))
        };
        hook(name)
            .or_else(|| [importer].into_iter().chain(0..self.binaries.len()).find_map(defined))
    }
}

#[derive(Clone)]
struct Step {
    function: Place,
    jump: u64,
}
