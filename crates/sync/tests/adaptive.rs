//! Adaptive locks on real threads, in each mode and between them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use lockprof_sync::adaptive::{Cell, Lock, Mode, Retry, Section};

fn locks() -> [Lock; 3] {
    [
        Lock::new("adapts"),
        Lock::fixed("mutex", Mode::Mutex),
        Lock::fixed("transactions", Mode::Transactions),
    ]
}

fn sum<'a>(section: &mut Section<'_, 'a>, cells: &'a [Cell<i64>]) -> Result<i64, Retry> {
    cells.iter().map(|cell| section.get(cell)).sum()
}

fn message(body: impl FnOnce()) -> String {
    let panic = catch_unwind(AssertUnwindSafe(body)).unwrap_err();
    panic.downcast_ref::<&str>().expect("a message").to_string()
}

#[test]
fn totals_are_conserved_and_no_run_sees_them_otherwise() {
    const ROUNDS: u64 = 20_000;
    for (bank, vault) in locks()
        .into_iter()
        .zip(locks())
        .chain([(Lock::fixed("bank", Mode::Transactions), Lock::new("vault"))])
    {
        let [accounts, boxes] = [&bank, &vault].map(|lock| [0; 6].map(|value| lock.cell(value)));
        let (moves, printed) = (bank.cell(0), AtomicU64::new(0));
        let work = |mut seed: u64| {
            for round in 0..ROUNDS {
                seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                let [from, to] = [40, 50].map(|shift| (seed >> shift) as usize % 6);
                bank.run(|section| {
                    section.update(&accounts[from], |balance| balance - 1)?;
                    match round % 3 {
                        0 => section
                            .nest(&vault, |section| section.update(&boxes[to], |held| held + 1))?,
                        _ => section.update(&accounts[to], |balance| balance + 1)?,
                    }
                    if round % 500 == 0 {
                        section.demand_mutex()?;
                        printed.fetch_add(1, Relaxed);
                    }
                    section.update(&moves, |count: u64| count + 1)
                });
                vault.run(|section| {
                    section.update(&boxes[from], |held| held - 1)?;
                    section.update(&boxes[to], |held| held + 1)
                });
                bank.run(|section| {
                    let total = sum(section, &accounts)?
                        + section.nest(&vault, |section| sum(section, &boxes))?;
                    assert_eq!(total, 0);
                    Ok(())
                });
            }
        };
        thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
        assert_eq!(
            (moves.into_inner(), printed.into_inner()),
            (4 * ROUNDS, 4 * ROUNDS / 500),
            "{bank:?}"
        );
    }
}

#[test]
fn a_panic_undoes_its_section_and_leaves_the_lock_usable() {
    for (outer, inner) in locks().into_iter().zip(locks()) {
        let (first, second) = (outer.cell(1), inner.cell(2));
        let fails = || {
            outer.run(|section| {
                section.set(&first, 10)?;
                section.nest(&inner, |section| {
                    section.set(&first, 11)?;
                    section.set(&second, 20)?;
                    panic!("in the section")
                })
            })
        };
        assert_eq!(message(fails), "in the section");
        outer.run(|section| {
            let nested = || {
                section.nest(&inner, |section| section.set(&second, 20).map(|()| panic!("caught")))
            };
            catch_unwind(AssertUnwindSafe(nested)).unwrap_or(Ok(()))
        });
        assert_eq!(outer.run_exclusively(|section| section.get(&first)), 1);
        assert_eq!(
            thread::scope(|scope| scope
                .spawn(|| inner.run(|section| section.get(&second)))
                .join()
                .unwrap()),
            2
        );
    }
}

#[test]
fn a_nested_section_has_the_mode_of_the_outer_one() {
    let modes = |outer: &Lock, inner: &Lock| {
        outer
            .run(|section| Ok([section.mode(), section.nest(inner, |section| Ok(section.mode()))?]))
    };
    let [adapts, mutex, transactions] = &locks();
    assert_eq!(modes(transactions, adapts), [Mode::Transactions; 2]);
    assert_eq!(modes(mutex, transactions), [Mode::Mutex; 2]);
    assert_eq!(modes(transactions, transactions), [Mode::Transactions; 2]);
    // One that can only be a mutex takes the outer one with it.
    assert_eq!(modes(transactions, mutex), [Mode::Mutex; 2]);
}

#[test]
fn a_run_that_ignores_its_failure_or_is_too_large_is_run_again_under_the_mutex() {
    let lock = Lock::fixed("lock", Mode::Transactions);
    let cells = Vec::from_iter((0..1000).map(|_| lock.cell(0)));
    let ignores = lock.run(|section| {
        let _ = section.demand_mutex();
        let _ = section.update(&cells[0], |value| value + 1);
        Ok(section.mode())
    });
    lock.run(|section| cells.iter().try_for_each(|cell| section.update(cell, |value| value + 1)));
    assert_eq!((ignores, lock.run(|section| sum(section, &cells))), (Mode::Mutex, 1001));
    let statistics = lock.statistics();
    assert_eq!((statistics.commits, statistics.aborts), (1, 2));
}

#[test]
fn misuse_is_named_and_does_not_hang() {
    for (lock, other) in locks().into_iter().zip(locks()) {
        let foreign = other.cell(0u8);
        assert!(message(|| _ = lock.run(|section| section.get(&foreign))).contains("another lock"));
        assert!(
            message(|| lock.run(|_| Ok(()).map(|()| lock.run(|_| Ok(())))))
                .contains("Section::nest")
        );
        assert_eq!(other.run(|section| section.get(&foreign)), 0);
    }
}
