//! Loops in code that is written out byte by byte.

use super::{MAX_NESTING, loops};
use crate::graph::Graph;
use crate::{Image, Part, Target};

/// The address of a function that never returns.
const ABORT: u64 = 0x40;
/// The address of the constants.
const TABLE: u64 = 0x100;

struct Constants<'a>(&'a [u8]);

impl Image for Constants<'_> {
    fn read(&self, address: u64, length: u64) -> Option<&[u8]> {
        self.0.get(address.checked_sub(TABLE)? as usize..)?.get(..length as usize)
    }

    fn never_returns(&mut self, target: Target) -> bool {
        target == Target::At(ABORT)
    }
}

/// For each loop of the function at address zero: its depth, its header, and its instructions.
fn found(code: &[u8], constants: &[u8]) -> Vec<(usize, u64, Vec<u64>)> {
    let graph = Graph::of_function(&[Part::new(0, code)], &mut Constants(constants));
    let address = |&node: &usize| graph.0[node].instruction.address;
    let all = loops(&graph).into_iter();
    all.map(|one| (one.depth, address(&one.header), one.nodes.iter().map(address).collect()))
        .collect()
}

#[test]
fn loops_nest_and_may_have_two_entries() {
    // 0: nop; 1: rep stosb; 3: jne 1; 5: jne 0; 7: jmp 7
    let mut nested = found(b"\x90\xf3\xaa\x75\xfc\x75\xf9\xeb\xfe", &[]);
    nested.sort();
    assert_eq!(nested, [(0, 0, vec![0, 1, 3, 5]), (0, 7, vec![7]), (1, 1, vec![1, 3])]);
    // 0: je 3; 2: nop; 3: jne 2; ret
    assert_eq!(found(b"\x74\x01\x90\x75\xfd\xc3", &[]), [(0, 2, vec![2, 3])]);
}

#[test]
fn a_backward_jump_need_not_be_a_loop() {
    // 0: je 3; 2: ret; 3: jmp 2
    assert_eq!(found(b"\x74\x01\xc3\xeb\xfd", &[]), []);
    // 0: je 10; 2: je 5; 4: ret; 5: call abort; 10: jmp 2
    assert_eq!(found(b"\x74\x08\x74\x01\xc3\xe8\x36\0\0\0\xeb\xf6", &[]), []);
    // The same, with a call that returns.
    assert_eq!(found(b"\x74\x08\x74\x01\xc3\xe8\x37\0\0\0\xeb\xf6", &[]).len(), 1);
}

#[test]
fn cases_are_reached_through_their_table() {
    // 0: lea rdx, [table]; 7: movsxd rax, [rdx + 4 * rdi]; 11: add rax, rdx; 14: jmp rax; 16: jmp 7; 18: ret
    let code = b"\x48\x8d\x15\xf9\0\0\0\x48\x63\x04\xba\x48\x01\xd0\xff\xe0\xeb\xf5\xc3";
    let table = [18, 16].map(|case: i32| (case - TABLE as i32).to_le_bytes()).concat();
    assert_eq!(found(code, &table), [(0, 7, vec![7, 11, 14, 16])]);
    assert_eq!(found(code, &table[..4]), []);
    // 0: jmp [table + 8 * rdi]; 7: jmp 0
    assert_eq!(found(b"\xff\x24\xfd\0\x01\0\0\xeb\xf7", &7u64.to_le_bytes()), [(0, 0, vec![0, 7])]);
}

#[test]
fn a_deep_nest_is_cut_short() {
    // Each branch goes back to its own nop, from the last nop to the first.
    const LEVELS: i32 = 50_000;
    let mut code = vec![0x90; LEVELS as usize];
    for level in 1..=LEVELS {
        code.extend([0x0f, 0x85].into_iter().chain((-7 * level).to_le_bytes()));
    }
    let headers = Vec::from_iter(found(&code, &[]).into_iter().map(|(_, header, _)| header));
    assert_eq!(headers, Vec::from_iter(0..MAX_NESTING as u64));
}
