//! Numbers as people read them.

/// Three significant digits, in the largest unit up to seconds that fits.
pub fn duration(ns: u64) -> String {
    if ns < 1000 {
        return format!("{ns} ns");
    }
    let units = [(1e3, "µs"), (1e6, "ms")];
    let fits = units.into_iter().find(|&(size, _)| (ns as f64 / size) < 999.5);
    let (size, unit) = fits.unwrap_or((1e9, "s"));
    match ns as f64 / size {
        value @ ..9.995 => format!("{value:.2} {unit}"),
        value @ ..99.95 => format!("{value:.1} {unit}"),
        value => format!("{} {unit}", count(value.round() as u64)),
    }
}

/// A time into the run, cut to milliseconds, as `--from` and `--to` take it.
pub fn instant(ns: u64) -> String {
    format!("{}s", (ns / 1_000_000) as f64 / 1e3)
}

pub fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        value if value > 0.0 && value < 0.05 => "<0.1%".into(),
        value => format!("{value:.1}%"),
    }
}

pub fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// For nouns that take a plain "s".
pub fn plural(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

#[test]
fn rounding_never_shows_a_fourth_digit_or_a_false_zero() {
    let times = [999, 1_000, 9_996, 999_499, 999_500, 99_960_000, 7_200_000_000_000];
    let shown = ["999 ns", "1.00 µs", "10.0 µs", "999 µs", "1.00 ms", "100 ms", "7,200 s"];
    assert_eq!(times.map(duration), shown);
    assert_eq!([0.0, 0.0001, 0.5].map(percent), ["0.0%", "<0.1%", "50.0%"]);
    assert_eq!(plural(1_002_003, "wait"), "1,002,003 waits");
}
