//! Finding the tables that a `switch` or a computed `goto` jumps through.
//!
//! | code | its jump |
//! |---|---|
//! | At a fixed address | `jmp [table + 8 * index]`, or the same load and then `jmp target` |
//! | Position-independent | `lea base, [table]`, a load of a 4-byte offset, `add target, base`, `jmp target` |

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::{number, sweep};
use crate::Part;

/// How many instructions before a jump may compute its target.
const NEARBY: usize = 12;

#[derive(Clone, Copy)]
pub struct JumpTable {
    /// The address of the jump.
    pub jump: u64,
    pub start: u64,
    /// Whether its entries are offsets from its start, and not addresses.
    is_relative: bool,
}

impl JumpTable {
    pub fn entry_bytes(self) -> u64 {
        if self.is_relative { 4 } else { 8 }
    }

    pub fn target(self, entry: &[u8]) -> Option<u64> {
        Some(match self.is_relative {
            true => {
                self.start.wrapping_add_signed(i32::from_le_bytes(entry.try_into().ok()?).into())
            }
            false => u64::from_le_bytes(entry.try_into().ok()?),
        })
    }
}

/// For each register, the address that the latest `lea` put in it. A compiler loads a table's address
/// before the loop that uses it, so that may be far from the jump.
struct Addresses([Option<u64>; 16]);

impl Addresses {
    fn note(&mut self, one: &Instruction) {
        if one.mnemonic() == Mnemonic::Lea
            && one.is_ip_rel_memory_operand()
            && let Some(register) = number(one.op0_register())
        {
            self.0[usize::from(register)] = Some(one.ip_rel_memory_address());
        }
    }

    fn get(&self, register: Register) -> Option<u64> {
        self.0[usize::from(number(register)?)]
    }

    /// The start of the table of addresses that `load` reads.
    fn indexed_by(&self, load: &Instruction) -> Option<u64> {
        let base = match load.memory_base() {
            Register::None => 0,
            base => self.get(base)?,
        };
        (load.memory_index_scale() == 8).then(|| base.wrapping_add(load.memory_displacement64()))
    }
}

/// `earlier` has the instructions before `jump`.
fn table(jump: &Instruction, earlier: &[Instruction], addresses: &Addresses) -> Option<JumpTable> {
    let found = |start, is_relative| JumpTable { jump: jump.ip(), start, is_relative };
    if jump.op0_kind() == OpKind::Memory {
        return Some(found(addresses.indexed_by(jump)?, false));
    }
    let mut nearby = earlier.iter().rev().take(NEARBY);
    let last = nearby.find(|one| one.op0_register() == jump.op0_register())?;
    match (last.mnemonic(), last.op1_kind()) {
        (Mnemonic::Add, OpKind::Register) => Some(found(addresses.get(last.op1_register())?, true)),
        (Mnemonic::Mov, OpKind::Memory) => Some(found(addresses.indexed_by(last)?, false)),
        _ => None,
    }
}

/// What may be the tables of the function that has these parts. Only their entries can prove them.
pub fn jump_tables(parts: &[Part]) -> Vec<JumpTable> {
    let code = Vec::from_iter(parts.iter().copied().flat_map(sweep));
    let mut addresses = Addresses([None; _]);
    // A block may be placed above the `lea` that runs before it.
    code.iter().rev().for_each(|one| addresses.note(one));
    let tables = code.iter().enumerate().filter_map(|(index, one)| {
        addresses.note(one);
        let is_jump = one.flow_control() == FlowControl::IndirectBranch;
        is_jump.then(|| table(one, &code[..index], &addresses))?
    });
    tables.collect()
}
