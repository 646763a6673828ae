//! Reading DWARF's entries, and following their references from unit to unit.

use std::cell::{OnceCell, RefCell};
use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::Arc;

use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, UnitHeader, UnitOffset, UnitType};
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::symbols::dwarf::Reader;

/// The units of a debug file, a supplement or a split unit's file.
pub struct File<'a> {
    pub dwarf: Arc<gimli::Dwarf<Reader<'a>>>,
    /// Those of `.debug_info` in order, and then those of `.debug_types`.
    pub headers: Vec<UnitHeader<Reader<'a>>>,
    /// For a split unit's file, the unit that stands for it in the module.
    skeleton: Option<gimli::Unit<Reader<'a>>>,
    supplement: OnceCell<Option<Rc<File<'a>>>>,
    signatures: OnceCell<FxHashMap<u64, (usize, UnitOffset)>>,
    opened: RefCell<FxHashMap<usize, Rc<Unit<'a>>>>,
}

struct Unit<'a> {
    parsed: gimli::Unit<Reader<'a>>,
    types: OnceCell<Vec<Type<'a>>>,
}

/// A named struct, class or union.
#[derive(Clone, Copy)]
pub struct Type<'a> {
    pub offset: UnitOffset,
    /// A hash of its name and of the names of the scopes around it.
    pub key: u64,
    /// The outermost namespace or crate. Empty if it is in none.
    pub namespace: &'a [u8],
    pub is_declaration: bool,
}

/// What a unit defines.
#[derive(Default)]
pub struct Outline<'a> {
    /// The variables that have a fixed address.
    pub variables: Vec<(u64, UnitOffset)>,
    pub types: Vec<Type<'a>>,
}

/// Where an entry is.
#[derive(Clone)]
pub struct Position<'a> {
    pub file: Rc<File<'a>>,
    pub unit: usize,
    pub offset: UnitOffset,
}

#[derive(Clone)]
pub struct Entry<'a> {
    file: Rc<File<'a>>,
    unit: Rc<Unit<'a>>,
    parsed: DebuggingInformationEntry<Reader<'a>>,
}

impl<'a> File<'a> {
    pub fn new(
        dwarf: Arc<gimli::Dwarf<Reader<'a>>>,
        skeleton: Option<gimli::Unit<Reader<'a>>>,
    ) -> Rc<Self> {
        let (mut units, mut type_units) = (dwarf.units(), dwarf.type_units());
        let headers = std::iter::from_fn(|| units.next().ok()?)
            .chain(std::iter::from_fn(|| type_units.next().ok()?))
            .collect();
        let (supplement, signatures, opened) = Default::default();
        Rc::new(Self { dwarf, headers, skeleton, supplement, signatures, opened })
    }

    pub fn supplement(&self) -> Option<&Rc<Self>> {
        self.supplement.get_or_init(|| Some(Self::new(self.dwarf.sup.clone()?, None))).as_ref()
    }

    pub fn parse(&self, unit: usize) -> Option<gimli::Unit<Reader<'a>>> {
        let mut parsed = self.dwarf.unit(*self.headers.get(unit)?).ok()?;
        if let Some(skeleton) = &self.skeleton {
            parsed.copy_relocated_attributes(skeleton);
        }
        Some(parsed)
    }

    /// The unit that contains this offset into `.debug_info`.
    pub fn unit_at(&self, offset: gimli::DebugInfoOffset) -> Option<usize> {
        let is_before =
            |one: &UnitHeader<_>| one.debug_info_offset().is_some_and(|start| start <= offset);
        self.headers.partition_point(is_before).checked_sub(1)
    }

    fn at_offset(self: &Rc<Self>, offset: gimli::DebugInfoOffset) -> Option<Entry<'a>> {
        let unit = self.unit_at(offset)?;
        Position { file: self.clone(), unit, offset: offset.to_unit_offset(&self.headers[unit])? }
            .entry()
    }

    fn with_signature(self: &Rc<Self>, signature: u64) -> Option<Entry<'a>> {
        let signed = |(unit, header): (usize, &UnitHeader<_>)| match header.type_() {
            UnitType::Type { type_signature, type_offset }
            | UnitType::SplitType { type_signature, type_offset } => {
                Some((type_signature.0, (unit, type_offset)))
            }
            _ => None,
        };
        let read = || self.headers.iter().enumerate().filter_map(signed).collect();
        let &(unit, offset) = self.signatures.get_or_init(read).get(&signature)?;
        Position { file: self.clone(), unit, offset }.entry()
    }

    /// A damaged unit gives what comes before the damage.
    pub fn outline(&self, unit: &gimli::Unit<Reader<'a>>) -> Outline<'a> {
        let mut outline = Outline::default();
        _ = self.read_outline(unit, &mut outline);
        outline
    }

    fn read_outline(
        &self,
        unit: &gimli::Unit<Reader<'a>>,
        outline: &mut Outline<'a>,
    ) -> gimli::Result<()> {
        let mut entries = unit.entries_raw(None)?;
        // The depth, key and outermost namespace of each named scope around the entry.
        let mut scopes: Vec<(isize, u64, &[u8])> = Vec::new();
        while !entries.is_empty() {
            let (offset, depth) = (entries.next_offset(), entries.next_depth());
            let Some(abbreviation) = entries.read_abbreviation()? else { continue };
            while scopes.pop_if(|scope| scope.0 >= depth).is_some() {}
            let tag = abbreviation.tag();
            let is_scope = is_compound(tag) || tag == gimli::DW_TAG_namespace;
            if !is_scope && tag != gimli::DW_TAG_variable {
                entries.skip_attributes(abbreviation.attributes())?;
                continue;
            }
            let (mut name, mut is_declaration) = (None, false);
            for &specification in abbreviation.attributes() {
                let attribute = entries.read_attribute(specification)?;
                match attribute.name() {
                    gimli::DW_AT_name if is_scope => {
                        name = self.dwarf.attr_string(unit, attribute.value()).ok();
                    }
                    gimli::DW_AT_declaration => is_declaration = true,
                    gimli::DW_AT_location => {
                        let address =
                            attribute.exprloc_value().and_then(|at| self.address(unit, at));
                        outline.variables.extend(address.map(|address| (address, offset)));
                    }
                    _ => {}
                }
            }
            let Some(name) = name.map(|name| name.slice()) else { continue };
            let outermost = if is_compound(tag) { &[] } else { name };
            let (_, outer, namespace) = scopes.last().copied().unwrap_or((0, 0, outermost));
            let key = FxBuildHasher.hash_one((outer, name));
            scopes.push((depth, key, namespace));
            if is_compound(tag) {
                outline.types.push(Type { offset, key, namespace, is_declaration });
            }
        }
        Ok(())
    }

    /// The address that `location` gives, if that is all that it does.
    fn address(
        &self,
        unit: &gimli::Unit<Reader<'a>>,
        location: gimli::Expression<Reader<'a>>,
    ) -> Option<u64> {
        let mut operations = location.operations(unit.encoding());
        let address = match operations.next().ok()?? {
            gimli::Operation::Address { address } => address,
            gimli::Operation::AddressIndex { index } => self.dwarf.address(unit, index).ok()?,
            _ => return None,
        };
        operations.next().ok()?.is_none().then_some(address)
    }
}

pub fn is_compound(tag: gimli::DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
    )
}

impl<'a> Position<'a> {
    pub fn entry(&self) -> Option<Entry<'a>> {
        let mut opened = self.file.opened.borrow_mut();
        let unit = match opened.get(&self.unit) {
            Some(unit) => unit.clone(),
            None => {
                let unit = Unit { parsed: self.file.parse(self.unit)?, types: OnceCell::new() };
                opened.entry(self.unit).or_insert(unit.into()).clone()
            }
        };
        let parsed = unit.parsed.entry(self.offset).ok()?;
        Some(Entry { file: self.file.clone(), unit, parsed })
    }
}

impl<'a> Entry<'a> {
    pub fn tag(&self) -> gimli::DwTag {
        self.parsed.tag()
    }

    pub fn has(&self, attribute: DwAt) -> bool {
        self.parsed.has_attr(attribute)
    }

    pub fn number(&self, attribute: DwAt) -> Option<u64> {
        self.parsed.attr(attribute)?.udata_value()
    }

    pub fn name(&self) -> Option<&'a str> {
        let name = self.parsed.attr_value(gimli::DW_AT_name)?;
        str::from_utf8(self.file.dwarf.attr_string(&self.unit.parsed, name).ok()?.slice()).ok()
    }

    /// A member's offset. `None` for one that only the running program can find: a virtual base.
    pub fn member_offset(&self) -> Option<u64> {
        let Some(location) = self.parsed.attr(gimli::DW_AT_data_member_location) else {
            return Some(0);
        };
        location.udata_value().or_else(|| {
            let mut operations = location.exprloc_value()?.operations(self.unit.parsed.encoding());
            match (operations.next().ok()??, operations.next().ok()?) {
                (gimli::Operation::PlusConstant { value }, None) => Some(value),
                _ => None,
            }
        })
    }

    /// The entry that `attribute` refers to.
    pub fn follow(&self, attribute: DwAt) -> Option<Self> {
        match self.parsed.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => {
                Some(self.in_same_unit(self.unit.parsed.entry(offset).ok()?))
            }
            AttributeValue::DebugInfoRef(offset) => self.file.at_offset(offset),
            AttributeValue::DebugInfoRefSup(offset) => self.file.supplement()?.at_offset(offset),
            AttributeValue::DebugTypesRef(signature) => self.file.with_signature(signature.0),
            _ => None,
        }
    }

    fn in_same_unit(&self, parsed: DebuggingInformationEntry<Reader<'a>>) -> Self {
        Self { file: self.file.clone(), unit: self.unit.clone(), parsed }
    }

    /// Those of its children that have one of `tags`.
    pub fn children(&self, tags: &[gimli::DwTag]) -> Vec<Self> {
        let mut found = Vec::new();
        let mut read = || {
            let mut tree = self.unit.parsed.entries_tree(Some(self.parsed.offset()))?;
            let mut children = tree.root()?.children();
            while let Some(child) = children.next()? {
                if tags.contains(&child.entry().tag()) {
                    found.push(self.in_same_unit(child.entry().clone()));
                }
            }
            gimli::Result::Ok(())
        };
        _ = read();
        found
    }

    /// What its unit's outline says of it, if it is a named struct, class or union.
    pub fn as_type(&self) -> Option<Type<'a>> {
        // A type unit defines its type outside the namespaces, and declares it inside them.
        let declared = self.follow(gimli::DW_AT_specification);
        let Self { file, unit, parsed } = declared.as_ref().unwrap_or(self);
        let types = unit.types.get_or_init(|| file.outline(&unit.parsed).types);
        Some(types[types.binary_search_by_key(&parsed.offset(), |one| one.offset).ok()?])
    }
}
