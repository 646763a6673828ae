//! Choosing the part of the log of spans that a refresh reads. The log divides each holder's blame among its causes.

use lockprof_profile::live::{Arena, Event, PAGE_BYTES, Record, Span, Word};

const PAGE_WORDS: usize = PAGE_BYTES / size_of::<Word>();
const SPANS_PER_PAGE: usize = PAGE_WORDS / (1 + Span::WORDS);
/// The log has thousands of entries for each doubling of a run's length, so this part of the run always has a
/// few hundred.
const PART_OF_RUN: u64 = 32;

/// Narrows the log in `words`, a copy of the tables taken at `ended`, and returns how far back it then reaches.
/// The log is thinned as a run goes on, so late in a busy run a window alone has too few entries.
pub fn narrow(words: &[Word], ended: u64, window_ns: u64, elapsed_ns: u64) -> u64 {
    let Some(tables) = Arena::open(words) else { return window_ns };
    let reach = match (tables.header().is_thinned(), tables.header().is_agentless.get() != 0) {
        (false, _) => window_ns,
        (true, false) => window_ns.max(elapsed_ns / PART_OF_RUN),
        // A cause then needs a sampled hold and a sample inside it, and a thin log seldom keeps both.
        (true, true) => elapsed_ns,
    };
    let start = ended.saturating_sub(reach);
    tables.header().window_start.set(start);

    // The analysis passes over every record many times. A page whose first word is zero has none.
    let mut earlier = vec![0; words.len().div_ceil(PAGE_WORDS)];
    let spans = tables.records::<Span>().map(|span| (span.id.bits(), span.to.get()));
    let events = tables.records::<Event>().map(|event| (event.id.bits(), event.span.to.get()));
    for (id, _) in spans.chain(events).filter(|&(_, to)| to < start) {
        earlier[id as usize / PAGE_WORDS] += 1;
    }
    let pages = words.chunks(PAGE_WORDS).zip(earlier);
    pages.filter(|&(_, spans)| spans == SPANS_PER_PAGE).for_each(|(page, _)| page[0].set(0));
    reach
}

#[test]
fn only_old_spans_are_hidden_and_a_thin_log_is_read_further_back() {
    use lockprof_profile::live::{Account, Log};

    for (logged, is_agentless, reach) in
        [(0, 0, 5), (0, 1, 5), (1 << 20, 0, 100), (1 << 20, 1, 3200)]
    {
        let words = Vec::from_iter((0..64 * PAGE_WORDS).map(|_| Word::default()));
        let tables = Arena::create(&words);
        let mut log = Log::new(tables, |_| true);
        for now in 1..=3200 {
            log.push(|span: &Span| span.to.set(now)).unwrap();
            (now == 1000).then(|| log.push(|_: &Account| {}).unwrap());
        }
        tables.header().spans[1].set(logged);
        tables.header().is_agentless.set(is_agentless);
        assert_eq!(narrow(&words, 3200, 5, 3200), reach);
        let (recent, old): (Vec<_>, Vec<_>) =
            tables.records::<Span>().partition(|span| span.to.get() > 3200 - reach);
        assert_eq!((recent.len() as u64, tables.records::<Account>().count()), (reach, 1));
        assert!(old.len() < 3 * SPANS_PER_PAGE, "{}", old.len());
    }
}
