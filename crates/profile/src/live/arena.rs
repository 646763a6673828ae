//! Pages, and the appending and finding of records in them.

use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Header;

pub const PAGE_BYTES: usize = 4096;
/// The largest arena. Every [`Id`] in it fits in 26 bits.
pub const MAX_BYTES: usize = 512 << 20;
pub const COMMON_BYTES: usize = 128 << 10;
const PAGE_WORDS: usize = PAGE_BYTES / 8;

/// One field of a record.
///
/// Access is `Relaxed`: a field is a value on its own and guards no other memory.
#[derive(Default)]
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    pub const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    /// Adds to a field that only the calling thread writes.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    /// Adds to a field that several threads write, and returns its old value.
    pub fn add_shared(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Ordering::Relaxed)
    }

    /// Makes the record `id` the head of this list. `link` is its field for the one before it.
    pub fn push_front<R>(&self, id: Id<R>, link: &Self) {
        // Release pairs with the Acquire in `front`, and publishes the link.
        let _ = self.0.fetch_update(Ordering::Release, Ordering::Relaxed, |previous| {
            link.set(previous);
            Some(id.bits())
        });
    }

    /// Reads the head of such a list.
    pub fn front<R>(&self) -> Option<Id<R>> {
        Id::from_bits(self.0.load(Ordering::Acquire))
    }

    /// Reads the field as two halves.
    pub fn pair(&self) -> (u32, u32) {
        let bits = self.get();
        (bits as u32, (bits >> 32) as u32)
    }

    pub fn set_pair(&self, first: u32, second: u32) {
        self.set(u64::from(first) | u64::from(second) << 32);
    }

    /// Reads the field as a reference to another record.
    pub fn id<R>(&self) -> Option<Id<R>> {
        Id::from_bits(self.get())
    }

    pub fn set_id<R>(&self, id: impl Into<Option<Id<R>>>) {
        self.set(id.into().map_or(0, Id::bits));
    }
}

/// A kind of record.
///
/// # Safety
/// The type is `repr(C)` and made of [`Word`]s alone.
pub unsafe trait Record: Sized {
    const TAG: u16;
    const WORDS: usize = size_of::<Self>() / 8;
}

/// The position of a record of type `R`.
pub struct Id<R>(NonZeroU32, PhantomData<fn() -> R>);

impl<R> Id<R> {
    pub fn bits(self) -> u64 {
        self.0.get().into()
    }

    pub fn from_bits(bits: u64) -> Option<Self> {
        Some(Self(NonZeroU32::new(bits.try_into().ok()?)?, PhantomData))
    }
}

// Derives would demand the same traits of `R`.
impl<R> Copy for Id<R> {}
impl<R> Clone for Id<R> {
    fn clone(&self) -> Self {
        *self
    }
}
impl<R> Eq for Id<R> {}
impl<R> PartialEq for Id<R> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}
impl<R> std::hash::Hash for Id<R> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// A record with its id. It dereferences to the fields.
pub struct Entry<'a, R> {
    pub id: Id<R>,
    pub fields: &'a R,
}

impl<R> Copy for Entry<'_, R> {}
impl<R> Clone for Entry<'_, R> {
    fn clone(&self) -> Self {
        *self
    }
}
impl<R> std::ops::Deref for Entry<'_, R> {
    type Target = R;
    fn deref(&self) -> &R {
        self.fields
    }
}

/// A record's first word. It is zero until the record is whole.
struct Head {
    tag: u16,
    words: u16,
    bytes: u16,
}

impl Head {
    fn load(word: &Word) -> Self {
        // Acquire pairs with the Release in `store`.
        let bits = word.0.load(Ordering::Acquire);
        Self { tag: bits as u16, words: (bits >> 16) as u16, bytes: (bits >> 32) as u16 }
    }

    fn store(self, word: &Word) {
        let bits = u64::from(self.tag) | u64::from(self.words) << 16 | u64::from(self.bytes) << 32;
        word.0.store(bits, Ordering::Release);
    }
}

fn fields<R: Record>(words: &[Word]) -> Option<&R> {
    // SAFETY: `R` is laid out as `R::WORDS` words (the contract of `Record`), and we have them.
    words.get(..R::WORDS).map(|words| unsafe { &*words.as_ptr().cast() })
}

/// A view of the live tables, either mapped or copied.
#[derive(Clone, Copy)]
pub struct Arena<'a> {
    words: &'a [Word],
    common: &'a [Word],
}

impl<'a> Arena<'a> {
    /// Returns `None` unless `words` starts with a header of this release.
    pub fn open(words: &'a [Word]) -> Option<Self> {
        let header: &Header = fields(words.get(..PAGE_WORDS)?)?;
        let end = (header.common_page.get() as usize).saturating_mul(PAGE_WORDS);
        let (words, common) =
            words.split_at_checked(end).filter(|_| end > 0).unwrap_or((words, &[]));
        (header.magic.get() == Header::MAGIC).then_some(Self { words, common })
    }

    /// Writes a fresh header into zeroed `words`, which must hold at least a page.
    pub fn create(words: &'a [Word]) -> Self {
        assert!(words.len() >= PAGE_WORDS);
        let arena = Self { words, common: &[] };
        arena.header().magic.set(Header::MAGIC);
        arena.header().pages_claimed.set(1);
        arena
    }

    pub fn header(self) -> &'a Header {
        fields(self.words).expect("an arena has at least one page")
    }

    /// How many pages the records may take.
    pub fn pages(self) -> usize {
        self.words.len() / PAGE_WORDS
    }

    /// Memory that starts as zeros, in which the agents of all processes keep track of the locks that
    /// they share. It starts a page, and is either empty or at least [`COMMON_BYTES`] long.
    #[inline]
    pub fn common(self) -> &'a [Word] {
        self.common.get(..COMMON_BYTES / 8).unwrap_or_default()
    }

    /// Returns `None` if no record of this type is at `id`.
    pub fn get<R: Record>(self, id: Id<R>) -> Option<Entry<'a, R>> {
        let (head, rest) = self.words.get(id.bits() as usize..)?.split_first()?;
        let fields = fields(rest).filter(|_| Head::load(head).tag == R::TAG)?;
        Some(Entry { id, fields })
    }

    /// The bytes that follow a record's fields.
    pub fn bytes<R: Record>(self, entry: Entry<'a, R>) -> Vec<u8> {
        self.each_byte(entry).collect()
    }

    pub fn has_bytes<R: Record>(self, entry: Entry<'a, R>, bytes: &[u8]) -> bool {
        self.each_byte(entry).eq(bytes.iter().copied())
    }

    fn each_byte<R: Record>(self, entry: Entry<'a, R>) -> impl Iterator<Item = u8> {
        let at = entry.id.bits() as usize;
        let length = Head::load(&self.words[at]).bytes.into();
        let words = self.words[at + 1 + R::WORDS..].iter();
        words.flat_map(|word| word.get().to_le_bytes()).take(length)
    }

    /// Every record of one type. Those of one thread come in the order of their writing.
    pub fn records<R: Record + 'a>(self) -> impl Iterator<Item = Entry<'a, R>> {
        let pages = self.words.chunks_exact(PAGE_WORDS).enumerate().skip(1);
        let starts = pages.flat_map(|(number, page)| {
            let next = move |&at: &usize| {
                let words = usize::from(Head::load(&page[at]).words);
                Some(at + words).filter(|&next| words > 0 && next < PAGE_WORDS)
            };
            std::iter::successors(Some(0), next).map(move |at| number * PAGE_WORDS + at)
        });
        starts.filter_map(move |at| self.get(Id::from_bits(at as u64)?))
    }
}

/// One thread's place to append.
pub struct Log<'a> {
    arena: Arena<'a>,
    free: std::ops::Range<usize>,
    reserve: fn(&[Word]) -> bool,
}

impl<'a> Log<'a> {
    /// `reserve` must make a page safe to write, or return false.
    pub fn new(arena: Arena<'a>, reserve: fn(&[Word]) -> bool) -> Self {
        Self { arena, free: 0..0, reserve }
    }

    pub fn arena(&self) -> Arena<'a> {
        self.arena
    }

    /// Appends a record whose fields start at zero. Without room, counts it as dropped.
    pub fn push<R: Record>(&mut self, fill: impl FnOnce(&R)) -> Option<Entry<'a, R>> {
        self.push_with(&[], fill)
    }

    /// As [`Self::push`], with `parts` joined as the record's bytes and cut to fit a page.
    pub fn push_with<R: Record>(
        &mut self,
        parts: &[&[u8]],
        fill: impl FnOnce(&R),
    ) -> Option<Entry<'a, R>> {
        let bytes: usize = parts.iter().map(|part| part.len()).sum();
        let bytes = bytes.min((PAGE_WORDS - 1 - R::WORDS) * 8);
        let length = 1 + R::WORDS + bytes.div_ceil(8);
        if self.free.len() < length && self.claim_page().is_none() {
            self.arena.header().dropped_records.add_shared(1);
            return None;
        }
        let at = self.free.start;
        self.free.start += length;

        let (head, body) = self.arena.words[at..at + length].split_first()?;
        let fields = fields(body)?;
        fill(fields);
        for (index, &byte) in parts.iter().copied().flatten().take(bytes).enumerate() {
            body[R::WORDS + index / 8].add(u64::from(byte) << (index % 8 * 8));
        }
        Head { tag: R::TAG, words: length as u16, bytes: bytes as u16 }.store(head);
        Some(Entry { id: Id::from_bits(at as u64)?, fields })
    }

    fn claim_page(&mut self) -> Option<()> {
        let number = self.arena.header().pages_claimed.add_shared(1) as usize;
        let page = self.arena.words.chunks_exact(PAGE_WORDS).nth(number)?;
        (number > 0 && (self.reserve)(page))
            .then(|| self.free = number * PAGE_WORDS..(number + 1) * PAGE_WORDS)
    }
}
