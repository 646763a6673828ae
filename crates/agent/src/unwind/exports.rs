//! Looking a function up in a loaded module's dynamic symbols, without the loader.

use std::ffi::CStr;

use super::Image;

const DT_NEEDED: u64 = 1;
const DT_HASH: u64 = 4;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_SONAME: u64 = 14;
const DT_GNU_HASH: u64 = 0x6fff_fef5;
const DT_VERSYM: u64 = 0x6fff_fff0;
const STT_FUNC: u8 = 2;
const OLD_VERSION: u16 = 0x8000;

fn element<const BYTES: usize>(table: &[u8], index: usize) -> Option<[u8; BYTES]> {
    table.get(index.checked_mul(BYTES)?..)?.first_chunk().copied()
}

fn word(table: &[u8], index: usize) -> Option<usize> {
    Some(u32::from_ne_bytes(element(table, index)?) as usize)
}

/// The indexes of the symbols that share a bucket with `name`.
fn gnu_bucket(table: &[u8], name: &CStr) -> Option<std::ops::Range<usize>> {
    let hash = name
        .to_bytes()
        .iter()
        .fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
    let (buckets, first_hashed, filter_words) = (word(table, 0)?, word(table, 1)?, word(table, 2)?);
    let first_bucket = 4 + 2 * filter_words;
    let start = word(table, first_bucket + (hash as usize).checked_rem(buckets)?)?;
    let chain = first_bucket + buckets + start.checked_sub(first_hashed).filter(|_| start != 0)?;
    let last = (chain..).map_while(|at| word(table, at)).position(|hash| hash & 1 != 0)?;
    Some(start..start + last + 1)
}

impl Image {
    fn dynamic_values(self, tag: u64) -> impl Iterator<Item = u64> {
        let entries = self.dynamic_section().unwrap_or_default();
        let field = move |index| element(entries, index).map(u64::from_ne_bytes);
        let all = (0..)
            .step_by(2)
            .map_while(move |at| field(at).filter(|&tag| tag != 0).zip(field(at + 1)));
        all.filter_map(move |(found, value)| (found == tag).then_some(value))
    }

    fn dynamic_names(self, tag: u64) -> impl Iterator<Item = &'static CStr> {
        let strings = self.dynamic_table(DT_STRTAB).unwrap_or_default();
        self.dynamic_values(tag)
            .filter_map(move |at| CStr::from_bytes_until_nul(strings.get(at as usize..)?).ok())
    }

    pub fn library_name(self) -> Option<&'static CStr> {
        self.dynamic_names(DT_SONAME).next()
    }

    pub fn needs(self, library: &CStr) -> bool {
        self.dynamic_names(DT_NEEDED).any(|name| name == library)
    }

    fn dynamic_table(self, tag: u64) -> Option<&'static [u8]> {
        let address = self.dynamic_values(tag).next()?;
        // The loader relocates these, unless the section is read-only.
        self.bytes_from(address).or_else(|| self.bytes_from(self.bias.wrapping_add(address)))
    }

    /// The address of the default version of the function `name`.
    pub fn export(self, name: &CStr) -> Option<u64> {
        let (symbols, strings) = (self.dynamic_table(DT_SYMTAB)?, self.dynamic_table(DT_STRTAB)?);
        let versions = self.dynamic_table(DT_VERSYM);
        let mut candidates = match self.dynamic_table(DT_GNU_HASH) {
            Some(table) => gnu_bucket(table, name)?,
            None => 0..word(self.dynamic_table(DT_HASH)?, 1)?,
        };
        candidates.find_map(|index| {
            // SAFETY: any bytes are a valid symbol.
            let symbol: libc::Elf64_Sym =
                unsafe { std::mem::transmute(element::<24>(symbols, index)?) };
            let version =
                versions.and_then(|all| element(all, index)).map_or(0, u16::from_ne_bytes);
            let matches = symbol.st_shndx != 0
                && symbol.st_info & 0xf == STT_FUNC
                && version & OLD_VERSION == 0
                && strings.get(symbol.st_name as usize..)?.starts_with(name.to_bytes_with_nul());
            matches.then(|| self.bias.wrapping_add(symbol.st_value))
        })
    }
}

#[test]
fn it_finds_what_the_loader_finds() {
    for name in [c"pthread_cond_wait", c"getpid", c"no_such_function"] {
        // SAFETY: the names are strings, and libc stays loaded.
        unsafe {
            let mut found = std::mem::zeroed();
            assert_ne!(
                libc::dladdr(libc::dlsym(libc::RTLD_NEXT, c"getpid".as_ptr()), &mut found),
                0
            );
            let image = Image::at(found.dli_fbase as u64, found.dli_fbase as u64).unwrap();
            let expected = libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) as u64;
            assert_eq!(image.export(name).unwrap_or(0), expected);
        }
    }
}
