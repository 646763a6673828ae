//! loom runs these through the orders, and the weak-memory outcomes, that a few pre-emptions allow. It
//! objects to any use of an atomic that is not ordered after its making, which a half-built node would be.

use std::sync::Mutex;

use loom::sync::Arc;

use super::{List, Mode, Region, Tree};

static NUMBERS: [u32; 6] = [0, 1, 2, 3, 0, 0];

#[derive(Clone)]
struct Bit(u32);

impl Region<u32, 2> for Bit {
    fn index(&self, number: &u32) -> usize {
        (number >> self.0 & 1) as usize
    }

    fn part(&self, _: usize) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

/// The fewest of `given` that are kept, when this thread adds the last and another the one before it.
fn fewest_kept<S: Send + Sync + 'static>(
    given: &'static [usize],
    new: impl Fn() -> S + Send + Sync + 'static,
    add: fn(&S, &'static u32),
    list: fn(&S) -> Vec<&'static u32>,
) -> usize {
    let fewest = std::sync::Arc::new(Mutex::new(usize::MAX));
    let (mut model, seen) = (loom::model::Builder::new(), fewest.clone());
    model.preemption_bound = Some(3);
    model.check(move || {
        let ([first @ .., theirs, own], structure) = (given, Arc::new(new())) else { panic!() };
        let count = |structure: &S| {
            let kept = list(structure);
            let times = |&index: &usize| {
                kept.iter().filter(|&&one| std::ptr::eq(one, &NUMBERS[index])).count()
            };
            assert!(given.iter().all(|index| times(index) <= 1));
            assert_eq!(given.iter().map(times).sum::<usize>(), kept.len());
            kept.len()
        };
        first.iter().for_each(|&index| add(&structure, &NUMBERS[index]));
        let shared = structure.clone();
        let other = loom::thread::spawn(move || add(&shared, &NUMBERS[*theirs]));
        add(&structure, &NUMBERS[*own]);
        assert!(count(&structure) > 0);
        other.join().unwrap();
        let (kept, mut fewest) = (count(&structure), seen.lock().unwrap());
        *fewest = kept.min(*fewest);
    });
    *fewest.lock().unwrap()
}

#[test]
fn a_race_loses_at_most_the_other_threads_element_and_the_exact_form_none() {
    for mode in [Mode::Racy, Mode::FinalCheck, Mode::Exact] {
        let lost = usize::from(mode != Mode::Exact);
        let push = |list: &List<'static, u32>, number| assert!(list.push(number));
        assert_eq!(
            fewest_kept(&[0, 1, 2], move || List::new(3, mode), push, |list| list.iter().collect()),
            3 - lost
        );
        // They race for an empty link, a leaf's last slot, a division, and a leaf at the greatest depth.
        for given in [&[0, 1][..], &[0, 1, 4], &[0, 1, 4, 5], &[0, 4, 5, 1]] {
            let new = move || Tree::new(Bit(1), mode);
            let kept = fewest_kept(
                given,
                new,
                |tree, number| tree.builder().insert(number),
                |tree| tree.iter().collect(),
            );
            assert_eq!(kept, given.len() - lost, "{mode:?} {given:?}");
        }
    }
}
