//! Tellers move money between many accounts, and then between two. The lock changes its mode to suit.
//!
//!     cargo run --release --example adaptive --features adaptive

use std::hash::{BuildHasher, RandomState};

use lockprof_sync::adaptive::Lock;

fn main() {
    let (bank, hasher) = (Lock::new("bank"), RandomState::new());
    let accounts = Vec::from_iter((0..10_000).map(|_| bank.cell(100i64)));
    let transfer = |from: usize, to: usize| {
        bank.run(|section| {
            let balance = section.get(&accounts[from])?;
            // Deciding the amount is the slow part.
            let amount = (0..100).fold(balance, |seed, _| hasher.hash_one(seed) as i64) % 10;
            section.set(&accounts[from], balance - amount)?;
            section.update(&accounts[to], |balance| balance + amount)
        })
    };
    for in_use in [accounts.len(), 2] {
        let pick = |seed: (u32, u32)| hasher.hash_one(seed) as usize % in_use;
        std::thread::scope(|scope| {
            for teller in 0..4 {
                scope.spawn(move || {
                    (0..100_000).for_each(|job| transfer(pick((teller, job)), pick((job, teller))))
                });
            }
        });
        println!("{in_use} accounts: {:.2?}", bank.statistics());
    }
    println!(
        "the total is still {}",
        accounts.into_iter().map(|one| one.into_inner()).sum::<i64>()
    );
}
