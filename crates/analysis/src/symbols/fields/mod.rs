//! Naming a place inside a variable by its fields and indexes, as in `shards[3].lock`.

mod index;
mod lock_types;
mod units;

use gimli::{DW_AT_byte_size, DW_AT_declaration, DW_AT_type};

pub use index::{Index, Search};

use super::dwarf::Dwarf;
use lock_types::{is_c_lock, is_library, names_a_lock};
use units::{Entry, is_compound};

/// Damaged DWARF may have cycles, so a search looks at only so many types, nested only so deep.
const MAX_STEPS: u32 = 10_000;
const MAX_DEPTH: u32 = 64;

/// A place inside a type.
#[derive(Default)]
pub struct Field {
    /// Such as `[3].lock`. Empty if the place is the whole, or no more is known.
    pub path: String,
    /// The offset from the start of what `path` names.
    pub offset: u64,
    /// Whether `path` ends at a type that is known to be a lock.
    is_lock: bool,
}

impl Field {
    fn lock() -> Self {
        Self { is_lock: true, ..Self::default() }
    }

    fn unnamed(offset: u64) -> Self {
        Self { offset, ..Self::default() }
    }

    fn within(self, step: &str) -> Self {
        Self { path: format!("{step}{}", self.path), ..self }
    }
}

/// The field at `offset` in the variable that starts at `address`.
pub fn find<'a>(
    dwarf: &Dwarf<'a>,
    index: &mut Index<'a>,
    (address, offset): (u64, u64),
    search: Search,
) -> Option<Field> {
    let variable = index.variable(dwarf, address, search)?;
    // A definition may leave its type to the declaration.
    let origin = |one: &Entry<'a>| {
        one.follow(gimli::DW_AT_specification).or_else(|| one.follow(gimli::DW_AT_abstract_origin))
    };
    let type_ = std::iter::successors(Some(variable), origin)
        .take(4)
        .find_map(|it| it.follow(DW_AT_type))?;
    Walk { dwarf, index, search, steps: 0 }.field(type_, offset, 0)
}

struct Walk<'a, 'b> {
    dwarf: &'b Dwarf<'a>,
    index: &'b mut Index<'a>,
    search: Search,
    steps: u32,
}

/// The type that a typedef, a qualifier or a type unit's stub stands for.
fn aliased<'a>(type_: &Entry<'a>) -> Option<Entry<'a>> {
    match type_.tag() {
        gimli::DW_TAG_typedef
        | gimli::DW_TAG_const_type
        | gimli::DW_TAG_volatile_type
        | gimli::DW_TAG_atomic_type => type_.follow(DW_AT_type),
        _ => type_.follow(gimli::DW_AT_signature),
    }
}

/// The length of each dimension, outermost first. That of a flexible array is unknown.
fn dimensions(array: &Entry) -> Vec<Option<u64>> {
    let length = |range: &Entry| {
        let from_bound = || range.number(gimli::DW_AT_upper_bound)?.checked_add(1);
        range.number(gimli::DW_AT_count).or_else(from_bound)
    };
    array.children(&[gimli::DW_TAG_subrange_type]).iter().map(length).collect()
}

/// The members that have storage, with the base classes and the variants of a Rust enum.
fn members<'a>(compound: &Entry<'a>) -> Vec<Entry<'a>> {
    let tags = [gimli::DW_TAG_member, gimli::DW_TAG_inheritance, gimli::DW_TAG_variant_part];
    let expand = |child: Entry<'a>| match child.tag() {
        gimli::DW_TAG_variant_part => (child.children(&[gimli::DW_TAG_variant]).iter())
            .flat_map(|variant| variant.children(&[gimli::DW_TAG_member]))
            .collect(),
        _ => vec![child],
    };
    let all = compound.children(&tags).into_iter().flat_map(expand);
    all.filter(|one| !one.has(DW_AT_declaration) && !one.has(gimli::DW_AT_bit_size)).collect()
}

/// How a member is written after its owner. That is not at all for a base class, an anonymous
/// member, or the insides of a library's type.
fn step(member: &Entry, is_in_library: bool) -> String {
    match member.name() {
        Some(name @ ("first" | "second")) => format!(".{name}"),
        // libc++ has these in anonymous unions, which belong to no namespace of their own.
        Some(name) if name.starts_with("__") && name.ends_with('_') => String::new(),
        Some(name) if !is_in_library => {
            // Rust's `.0` is `__0` in DWARF.
            let number = name.strip_prefix("__").filter(|rest| rest.parse::<u32>().is_ok());
            format!(".{}", number.unwrap_or(name))
        }
        _ => String::new(),
    }
}

impl<'a> Walk<'a, '_> {
    fn may_go_on(&mut self, depth: u32) -> Option<()> {
        self.steps += 1;
        (self.steps < MAX_STEPS && depth < MAX_DEPTH).then_some(())
    }

    fn defined(&mut self, type_: Entry<'a>) -> Option<Entry<'a>> {
        match type_.has(DW_AT_declaration) {
            true => self.index.definition(self.dwarf, &type_, self.search),
            false => Some(type_),
        }
    }

    fn size(&mut self, type_: Entry<'a>, depth: u32) -> Option<u64> {
        self.may_go_on(depth)?;
        if let Some(size) = type_.number(DW_AT_byte_size) {
            return Some(size);
        }
        match (aliased(&type_), type_.tag()) {
            (Some(inner), _) => self.size(inner, depth + 1),
            (_, gimli::DW_TAG_array_type) => {
                let element = self.size(type_.follow(DW_AT_type)?, depth + 1)?;
                dimensions(&type_).into_iter().try_fold(element, |size, one| size.checked_mul(one?))
            }
            (_, gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type) => Some(8),
            _ => self.defined(type_)?.number(DW_AT_byte_size),
        }
    }

    /// `None` if `offset` is beyond the type, or its description is damaged.
    fn field(&mut self, mut type_: Entry<'a>, offset: u64, depth: u32) -> Option<Field> {
        if self.size(type_.clone(), depth).is_some_and(|size| offset >= size) {
            return None;
        }
        let mut is_called_lock = false;
        loop {
            self.may_go_on(depth)?;
            let name = type_.name().unwrap_or_default();
            if is_c_lock(name) {
                return Some(Field::lock());
            }
            is_called_lock |= names_a_lock(name);
            let Some(inner) = aliased(&type_) else { break };
            type_ = inner;
        }
        match type_.tag() {
            gimli::DW_TAG_array_type => self.element(&type_, offset, depth + 1),
            tag if is_compound(tag) => Some(self.member(type_, offset, is_called_lock, depth + 1)),
            _ if is_called_lock => Some(Field::lock()),
            _ => Some(Field::unnamed(offset)),
        }
    }

    fn element(&mut self, array: &Entry<'a>, offset: u64, depth: u32) -> Option<Field> {
        let element = array.follow(DW_AT_type)?;
        // Bytes are padding, or the storage of something else.
        let aliases = std::iter::successors(Some(element.clone()), aliased).take(8);
        let is_byte =
            |one: Entry| !is_compound(one.tag()) && one.number(DW_AT_byte_size) == Some(1);
        let is_plain = |one: &Entry| {
            !matches!(one.tag(), gimli::DW_TAG_volatile_type | gimli::DW_TAG_atomic_type)
        };
        if aliases.take_while(is_plain).any(is_byte) {
            return Some(Field::unnamed(offset));
        }
        let size = self.size(element.clone(), depth)?;
        let (mut rest, mut indexes) = (offset.checked_div(size)?, String::new());
        for &length in dimensions(array).iter().skip(1).rev() {
            indexes.insert_str(0, &format!("[{}]", rest.checked_rem(length?)?));
            rest /= length?;
        }
        Some(self.field(element, offset % size, depth)?.within(&format!("[{rest}]{indexes}")))
    }

    fn member(&mut self, type_: Entry<'a>, offset: u64, is_called_lock: bool, depth: u32) -> Field {
        let is_in_library = type_.as_type().is_some_and(|one| is_library(one.namespace));
        // A tuple's elements have no names, so only their offsets tell them apart.
        if is_in_library && type_.name().is_some_and(|name| name.starts_with("tuple<")) {
            return Field::unnamed(offset);
        }
        let mut members = self.defined(type_).map(|type_| members(&type_)).unwrap_or_default();
        if is_in_library && is_called_lock {
            // What a Rust lock protects may have locks of its own.
            members.retain(|member| member.name() == Some("data"));
        }
        // Several members have the place in a union, an enum, or a class with an empty base.
        let mut found = Vec::new();
        let starts = members.iter().filter_map(Entry::member_offset);
        let nearest = starts.filter(|&start| start <= offset).max();
        for member in &members {
            let Some(start) = member.member_offset().filter(|&start| start <= offset) else {
                continue;
            };
            // An empty base may lie within another, but a field ends where the next begins.
            let may_reach = Some(start) == nearest || member.tag() == gimli::DW_TAG_inheritance;
            let type_ = member.follow(DW_AT_type).filter(|_| may_reach);
            let field = type_.and_then(|type_| self.field(type_, offset - start, depth));
            found.extend(field.map(|field| field.within(&step(member, is_in_library))));
        }
        let best = (found.into_iter().rev())
            .max_by_key(|field| (field.is_lock, field.offset == 0, !field.path.is_empty()));
        match best {
            // A type that is called a lock is opened only if it holds a real one among other things.
            Some(field) if field.is_lock && (is_in_library || members.len() > 1) => field,
            _ if is_called_lock => Field::lock(),
            best => best.unwrap_or(Field::unnamed(offset)),
        }
    }
}
