//! loom runs these through the orders, and the weak-memory outcomes, that a few pre-emptions allow.

use loom::sync::Arc;

use super::{Cell, Lock, Mode, Retry, Section};

/// Each of its two cells has its own lock or, if they are to share one, the first.
struct Pair {
    locks: [Lock; 2],
    owners: [usize; 2],
    cells: [Cell<u32>; 2],
}

impl Pair {
    fn both<'a, R>(&'a self, body: impl Fn(&mut Section<'_, 'a>) -> Result<R, Retry>) -> R {
        self.locks[0].run(|section| section.nest(&self.locks[self.owners[1]], &body))
    }

    /// Even a run that will be thrown away must find the two equal.
    fn increment<'a>(&'a self, section: &mut Section<'_, 'a>) -> Result<(), Retry> {
        let first = section.get(&self.cells[0])?;
        section.set(&self.cells[0], first + 1)?;
        section.nest(&self.locks[self.owners[1]], |section| {
            assert_eq!(section.get(&self.cells[1])?, first);
            section.set(&self.cells[1], first + 1)
        })
    }

    fn add(&self) {
        self.locks[0].run(|section| self.increment(section));
    }
}

fn check(
    preemptions: usize,
    mode: Mode,
    owners: [usize; 2],
    threads: &'static [fn(&Pair)],
    is_right: fn([u32; 2]) -> bool,
) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 10_000);
    model.check(move || {
        let locks = [Lock::new("outer"), Lock::new("inner")];
        locks[0].gate.prefer(mode);
        // Leaving is what opens the gate.
        locks[0].run_exclusively(|_| Ok(()));
        let cells = owners.map(|owner| locks[owner].cell(0));
        let pair = Arc::new(Pair { locks, owners, cells });
        let spawn = |&body: &fn(&Pair)| {
            let pair = pair.clone();
            loom::thread::spawn(move || body(&pair))
        };
        let others = Vec::from_iter(threads[1..].iter().map(spawn));
        threads[0](&pair);
        others.into_iter().for_each(|thread| thread.join().unwrap());
        let values =
            pair.both(|section| Ok([section.get(&pair.cells[0])?, section.get(&pair.cells[1])?]));
        assert!(is_right(values), "{values:?}");
    });
}

fn add_exclusively(pair: &Pair) {
    pair.locks[0].run_exclusively(|section| pair.increment(section));
}

fn switch_and_add(pair: &Pair) {
    let gate = &pair.locks[0].gate;
    gate.prefer(if gate.preference() == Mode::Mutex { Mode::Transactions } else { Mode::Mutex });
    pair.add();
}

#[test]
fn transactions_are_atomic_and_see_no_half_of_another() {
    check(3, Mode::Transactions, [0, 0], &[Pair::add, Pair::add], |values| values == [2, 2]);
}

#[test]
fn two_that_read_what_the_other_writes_do_not_both_commit() {
    fn claim<const OWN: usize>(pair: &Pair) {
        pair.both(|section| match section.get(&pair.cells[1 - OWN])? {
            0 => section.set(&pair.cells[OWN], 1),
            _ => Ok(()),
        });
    }
    for owners in [[0, 0], [0, 1]] {
        check(3, Mode::Transactions, owners, &[claim::<0>, claim::<1>], |[a, b]| a + b == 1);
    }
}

#[test]
fn the_mode_switches_either_way_while_threads_are_inside() {
    for mode in [Mode::Mutex, Mode::Transactions] {
        check(3, mode, [0, 0], &[Pair::add, switch_and_add], |values| values == [2, 2]);
        check(1, mode, [0, 0], &[Pair::add, switch_and_add, switch_and_add], |values| {
            values == [3, 3]
        });
    }
}

#[test]
fn a_demand_for_the_mutex_waits_for_transactions_and_keeps_them_out() {
    check(3, Mode::Transactions, [0, 0], &[Pair::add, add_exclusively], |values| values == [2, 2]);
}

#[test]
fn nested_sections_follow_the_outer_mode_across_locks() {
    fn use_inner_alone(pair: &Pair) {
        pair.locks[1].run(|section| {
            let value = section.get(&pair.cells[1])?;
            section.set(&pair.cells[1], value + 100)?;
            section.set(&pair.cells[1], value)
        });
    }
    check(2, Mode::Transactions, [0, 1], &[Pair::add, Pair::add], |values| values == [2, 2]);
    check(2, Mode::Transactions, [0, 1], &[Pair::add, add_exclusively], |values| values == [2, 2]);
    check(3, Mode::Transactions, [0, 1], &[Pair::add, use_inner_alone], |values| values == [1, 1]);
}
