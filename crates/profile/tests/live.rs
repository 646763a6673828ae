use lockprof_profile::live::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn pages(count: usize) -> Vec<Word> {
    (0..count * PAGE_BYTES / 8).map(|_| Word::default()).collect()
}

#[test]
fn a_full_arena_counts_what_it_drops() {
    let words = pages(3);
    let arena = Arena::create(&words);
    let mut log = Log::new(arena, |_| true);
    let kept = (0..1000).filter_map(|_| log.push(|_: &Node| {})).count();
    assert_eq!(arena.records::<Node>().count(), kept);
    assert_eq!(kept as u64 + arena.header().dropped_records.get(), 1000);
    assert!(kept > 100 && kept < 1000);
}

#[test]
fn a_page_that_cannot_be_reserved_is_not_written() {
    let words = pages(2);
    let arena = Arena::create(&words);
    assert!(Log::new(arena, |_| false).push(|node: &Node| node.address.set(1)).is_none());
    assert!(words[PAGE_BYTES / 8..].iter().all(|word| word.get() == 0));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn interleaved_logs_keep_their_records(
        entries in prop::collection::vec((0..3usize, prop::collection::vec(any::<u8>(), 0..900)), 0..40)
    ) {
        let words = pages(32);
        let arena = Arena::create(&words);
        let mut logs = [(); 3].map(|()| Log::new(arena, |_| true));
        for (index, (log, bytes)) in entries.iter().enumerate() {
            let (left, right) = bytes.split_at(bytes.len() / 3);
            logs[*log].push_with(&[left, right], |module: &Module| module.size.set(index as u64));
        }
        prop_assert_eq!(arena.records::<Module>().count(), entries.len());
        prop_assert_eq!(arena.records::<Node>().count(), 0);
        for module in arena.records::<Module>() {
            prop_assert_eq!(&arena.bytes(module), &entries[module.size.get() as usize].1);
        }
    }
}
