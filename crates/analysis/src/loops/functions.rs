//! A module's functions as machine code: their parts, and which of them never return.

use lockprof_code::x86_64::{jumps_out, may_return};
use lockprof_code::{Image, Part, Target};
use rustc_hash::FxHashMap;

use crate::symbols::Binary;

/// The loops of a larger function are not looked for.
const MAX_PART_BYTES: usize = 512 << 10;
/// A larger function is taken to return.
const MAX_CALLEE_BYTES: usize = 4 << 10;
/// How many of the functions that one jumps to are tried as its other part.
const MAX_JUMPED_TO: usize = 64;

/// The imports that never return, apart from libstdc++'s `std::__throw_…`.
const FATAL_IMPORTS: &str = "abort exit _exit _Exit quick_exit pthread_exit thrd_exit err errx verr verrx \
    longjmp _longjmp siglongjmp __longjmp_chk __assert_fail __assert_perror_fail __stack_chk_fail \
    __chk_fail __cxa_throw __cxa_rethrow __cxa_bad_cast __cxa_bad_typeid __cxa_call_unexpected \
    __cxa_throw_bad_array_new_length _Unwind_Resume _ZSt9terminatev";

fn is_fatal(import: &[u8]) -> bool {
    let name = str::from_utf8(import).unwrap_or_default();
    FATAL_IMPORTS.split(' ').any(|known| known == name)
        || name.starts_with("_ZSt") && name.contains("__throw_")
}

pub struct Functions<'b, 'a> {
    pub binary: &'b Binary<'a>,
    /// By the start of a part.
    jumps_out: FxHashMap<u64, Vec<u64>>,
    never_returns: FxHashMap<Target, bool>,
}

impl<'b, 'a> Functions<'b, 'a> {
    pub fn new(binary: &'b Binary<'a>) -> Self {
        Self { binary, jumps_out: FxHashMap::default(), never_returns: FxHashMap::default() }
    }

    /// The run of code around `address` that one symbol, or one entry of the unwind tables, covers.
    pub fn part(&self, address: u64) -> Option<Part<'a>> {
        let range = self.binary.code(address)?.range;
        let part = Part::new(range.start, self.binary.read(range)?);
        Some(part).filter(|part| part.bytes.len() <= MAX_PART_BYTES)
    }

    fn jumps(&mut self, from: Part) -> &[u64] {
        self.jumps_out.entry(from.start).or_insert_with(|| jumps_out(from))
    }

    /// All the parts of the function that `part` is in, starting with the one that is called.
    ///
    /// A loop can span two parts only if each jumps to the other. Those jumps are not tail calls if one of
    /// them goes past the start of its part. That needs no symbols.
    pub fn parts(&mut self, part: Part<'a>) -> Vec<Part<'a>> {
        let targets = self.jumps(part).to_vec();
        let mut others = Vec::from_iter(targets.iter().filter_map(|&target| self.part(target)));
        others.sort_by_key(|other| other.start);
        others.dedup_by_key(|other| other.start);
        others.truncate(MAX_JUMPED_TO);
        others.retain(|&other| {
            let is_inside = |to: Part, target: u64| to.contains(target) && target != to.start;
            let back = self.jumps(other);
            back.iter().any(|&target| part.contains(target))
                && (back.iter().any(|&target| is_inside(part, target))
                    || targets.iter().any(|&target| is_inside(other, target)))
        });
        others.push(part);
        // Linkers put cold code at lower addresses than the rest.
        others.sort_by_cached_key(|one| (self.is_cold(*one), std::cmp::Reverse(one.start)));
        others
    }

    fn is_cold(&self, part: Part) -> bool {
        let symbol = self.binary.code(part.start).and_then(|code| code.symbol);
        symbol.is_some_and(|symbol| memchr::memmem::find(symbol, b".cold").is_some())
    }

    fn is_dead_end(&self, target: Target) -> bool {
        if let Some(import) = self.binary.called_import(target) {
            return is_fatal(import);
        }
        let callee = self
            .binary
            .called_address(target)
            .and_then(|address| self.part(address).filter(|part| part.start == address));
        callee.is_some_and(|part| part.bytes.len() <= MAX_CALLEE_BYTES && !may_return(part))
    }
}

impl Image for Functions<'_, '_> {
    fn read(&self, address: u64, length: u64) -> Option<&[u8]> {
        self.binary.read(address..address.checked_add(length)?)
    }

    fn never_returns(&mut self, target: Target) -> bool {
        if !self.never_returns.contains_key(&target) {
            self.never_returns.insert(target, self.is_dead_end(target));
        }
        self.never_returns[&target]
    }
}
