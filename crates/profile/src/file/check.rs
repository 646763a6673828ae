//! What a decoded profile must satisfy before anything indexes into it or adds it up.

use super::{Profile, Source, Thread};

/// Far above any real run (36 years), and low enough that several totals can be added.
const MAX_TOTAL: u64 = 1 << 60;

/// The most frames in a context. The agent keeps 1,024 calls, and inlining multiplies them.
pub const MAX_DEPTH: usize = 16_384;

impl Profile {
    /// Checks every cross-reference and total, and names the first thing that is wrong.
    pub fn check(&self) -> Result<(), &'static str> {
        fn within<T>(index: impl Into<Option<u32>>, list: &[T]) -> bool {
            index.into().is_none_or(|index| (index as usize) < list.len())
        }
        let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };

        let modules = self.functions.iter().map(|function| function.module);
        let mut modules = modules.chain(self.locks.iter().map(|lock| lock.module));
        require(modules.all(|module| within(module, &self.modules)), "a module is missing")?;
        for frame in &self.frames {
            let whole = within(frame.function, &self.functions) && within(frame.file, &self.files);
            require(whole, "a frame lacks its function or file")?;
        }
        let has_file = |source: &Source| within(source.file, &self.files);
        require(self.sources.iter().all(has_file), "a source lacks its file")?;
        let has_run = |thread: &Thread| thread.run == 0 || within(thread.run, &self.runs);
        require(self.threads.iter().all(has_run), "a thread lacks its run")?;
        let mut depths: Vec<usize> = Vec::with_capacity(self.contexts.len());
        for (index, context) in self.contexts.iter().enumerate() {
            let whole = within(context.parent, &self.contexts[..index])
                && within(context.frame, &self.frames);
            require(whole, "a context lacks its caller or frame")?;
            depths.push(context.parent.map_or(1, |parent| depths[parent as usize] + 1));
            require(depths[index] <= MAX_DEPTH, "a context is impossibly deep")?;
        }
        for account in &self.accounts {
            let whole = within(account.thread, &self.threads) && within(account.lock, &self.locks);
            require(whole, "an account lacks its thread or lock")?;
        }
        for order in &self.orders {
            let whole = within(order.thread, &self.threads) && within(order.lock, &self.locks);
            require(whole, "an order lacks its thread or lock")?;
        }
        for sample in &self.samples {
            let whole = within(sample.context, &self.contexts)
                && within(sample.thread, &self.threads)
                && within(sample.lock, &self.locks)
                && within(sample.acquired, &self.frames);
            require(whole, "a sample lacks its context, thread or lock")?;
        }
        for wait in &self.open_waits {
            let whole = within(wait.thread, &self.threads)
                && within(wait.holder, &self.threads)
                && within(wait.lock, &self.locks)
                && within(wait.context, &self.contexts);
            require(whole, "an open wait lacks its context, thread or lock")?;
        }

        self.check_loops()?;
        self.check_causes()?;
        self.check_timeline()?;
        let counts = self.accounts.iter().flat_map(|account| {
            let waits = account.waits.iter().copied();
            waits
                .chain([account.contended, account.uncontended, account.waiters])
                .chain([account.hold_ns, account.hold_off_cpu_ns])
        });
        let orders = self.orders.iter().flat_map(|order| {
            let violations =
                [order.exclusion_violations, order.fcfs_violations, order.lru_violations];
            let rest = [order.acquisitions, order.contenders, order.unknown_arrivals];
            violations.into_iter().chain(rest)
        });
        let total = (counts.chain(orders))
            .chain(self.samples.iter().map(|sample| sample.value))
            .chain(self.pairs.iter().map(|pair| pair.weight))
            .chain(self.chains.iter().map(|chain| chain.wait_ns))
            .chain(self.timeline_values())
            .chain(self.runs.iter().map(|run| run.duration_ns))
            .chain(self.threads.iter().map(|thread| thread.count))
            .chain(self.locks.iter().map(|lock| lock.instances))
            .fold(0, u64::saturating_add);
        require(total <= MAX_TOTAL, "its totals are impossibly large")
    }
}
