//! The structures on real threads, under an allocator that counts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use lockprof_sync::structures::{List, Mode, Node, Region, Tree};

const MODES: [Mode; 3] = [Mode::Racy, Mode::FinalCheck, Mode::Exact];

/// The bytes that the threads have taken, less those that they have freed, while `counted`.
static LIVE: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static IS_COUNTED: Cell<bool> = const { Cell::new(false) };
}

struct Counting;

// SAFETY: it passes everything on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.fetch_add(isize::from(IS_COUNTED.get()) * layout.size() as isize, Relaxed);
        // SAFETY: the caller's own promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        LIVE.fetch_sub(isize::from(IS_COUNTED.get()) * layout.size() as isize, Relaxed);
        // SAFETY: the caller's own promise.
        unsafe { System.dealloc(start, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn counted(work: impl FnOnce()) {
    IS_COUNTED.set(true);
    work();
    IS_COUNTED.set(false);
}

/// The numbers that share this many of their lowest digits in base 4.
#[derive(Clone)]
struct Digits(u32);

impl Region<u32, 4> for Digits {
    fn index(&self, number: &u32) -> usize {
        (number.checked_shr(2 * self.0).unwrap_or(0) % 4) as usize
    }

    fn part(&self, _: usize) -> Self {
        Self(self.0 + 1)
    }
}

/// Counts the elements under `node`, each of which must belong where it is.
fn walk(node: Node<u32, 4>, path: &mut Vec<usize>) -> usize {
    match node {
        Node::Leaf(leaf) => {
            let belongs =
                |number| path.iter().zip(0..).all(|(&at, depth)| Digits(depth).index(number) == at);
            assert!(leaf.iter().all(belongs) && leaf.iter().next().is_some());
            leaf.iter().count()
        }
        Node::Branch(branch) => (0..4).fold(0, |count, index| {
            path.push(index);
            let more = branch.child(index).map_or(0, |child| walk(child, path));
            path.pop();
            count + more
        }),
    }
}

#[test]
fn a_tree_is_whole_while_it_is_built_and_frees_even_the_nodes_that_it_lost() {
    // A third of them are equal, and all threads work on the same parts at once.
    let numbers =
        Vec::from_iter((0..24_000).map(|index| if index % 3 == 0 { 7 } else { index % 6000 }));
    for mode in MODES {
        let tree = Tree::new(Digits(0), mode);
        thread::scope(|scope| {
            for block in numbers.chunks(6000) {
                scope.spawn(|| {
                    counted(|| {
                        let mut builder = tree.builder();
                        block.iter().for_each(|number| builder.insert(number));
                    })
                });
            }
            (0..10).for_each(|_| {
                assert!(walk(Node::Branch(tree.root()), &mut Vec::new()) <= numbers.len())
            });
        });
        let kept = HashSet::<_>::from_iter(tree.iter().map(std::ptr::from_ref));
        assert_eq!(kept.len(), walk(Node::Branch(tree.root()), &mut Vec::new()));
        assert!(kept.iter().all(|one| numbers.as_ptr_range().contains(one)));
        assert!(mode != Mode::Exact || kept.len() == numbers.len());
        assert!(LIVE.load(Relaxed) > 0);
        counted(|| drop(tree));
        assert_eq!(LIVE.load(Relaxed), 0, "{mode:?}");
    }
}

#[test]
fn one_thread_loses_nothing_in_any_mode() {
    let numbers = Vec::from_iter((0..1000).map(|index| index % 30));
    for mode in MODES {
        let (tree, list) = (Tree::new(Digits(0), mode), List::new(999, mode));
        let mut builder = tree.builder();
        numbers.iter().for_each(|number| builder.insert(number));
        assert_eq!(numbers.iter().filter(|&number| list.push(number)).count(), 999);
        assert!(tree.iter().count() == 1000 && list.iter().eq(&numbers[..999]));
    }
}

#[test]
fn a_list_never_overflows_or_repeats_and_the_exact_one_keeps_what_it_accepts() {
    let numbers = Vec::from_iter(0..100_000);
    for mode in MODES {
        let list = List::new(60_000, mode);
        let accepted: HashSet<_> = thread::scope(|scope| {
            let list = &list;
            let threads = Vec::from_iter(numbers.chunks(25_000).map(|block| {
                scope.spawn(move || Vec::from_iter(block.iter().filter(|&one| list.push(one))))
            }));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        let kept = HashSet::from_iter(list.iter());
        assert!(kept.len() == list.iter().count() && kept.is_subset(&accepted));
        assert!(mode != Mode::Exact || kept == accepted && kept.len() == 60_000);
    }
}
