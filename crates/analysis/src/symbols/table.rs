//! ELF symbols by address.

use std::cmp::Reverse;
use std::ops::Range;

use object::{Object, ObjectSymbol, SymbolKind};

use super::Elf;

#[derive(Clone)]
pub struct Symbol<'a> {
    pub name: &'a [u8],
    pub range: Range<u64>,
}

pub struct SymbolTable<'a>(Vec<Symbol<'a>>);

impl<'a> SymbolTable<'a> {
    pub fn new(files: &[&Elf<'a>], kind: SymbolKind) -> Self {
        let all = files.iter().flat_map(|elf| elf.symbols().chain(elf.dynamic_symbols()));
        let mut ranked: Vec<_> = all
            .filter(|symbol| symbol.kind() == kind && symbol.section_index().is_some())
            .filter_map(|symbol| {
                let name = symbol.name_bytes().ok().filter(|name| !name.is_empty())?;
                let range = symbol.address()..symbol.address().checked_add(symbol.size())?;
                // Of several names for one thing, prefer the one that a programmer would write.
                let underscores = name.iter().take_while(|&&byte| byte == b'_').count();
                let rank = (Reverse(range.end), underscores, symbol.is_local(), name.len(), name);
                Some(((range.start, rank), Symbol { name, range }))
            })
            .collect();
        ranked.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        ranked.dedup_by_key(|(_, symbol)| symbol.range.start);
        Self(ranked.into_iter().map(|(_, symbol)| symbol).collect())
    }

    /// The symbol whose own size covers `address`: never just the nearest.
    pub fn containing(&self, address: u64) -> Option<&Symbol<'a>> {
        let after = self.0.partition_point(|symbol| symbol.range.start <= address);
        // A label may stand inside a larger symbol.
        self.0[..after].iter().rev().take(4).find(|symbol| symbol.range.contains(&address))
    }

    pub fn starting_at(&self, address: u64) -> Option<&Symbol<'a>> {
        let index = self.0.binary_search_by_key(&address, |symbol| symbol.range.start).ok()?;
        Some(&self.0[index])
    }
}
