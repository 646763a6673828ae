//! Accuracy against speed: every setting that was measured, as an SVG.

use std::ops::RangeInclusive;

use quick_xml::escape as xml;

use lockprof_tune::Findings;

use super::report::answer;
use crate::text::{escape, fit, percent, shell_words};

const SIZE: (f64, f64) = (900.0, 560.0);
const ACROSS: RangeInclusive<f64> = 70.0..=690.0;
/// From the bottom up.
const UP: RangeInclusive<f64> = 500.0..=80.0;
/// Okabe and Ito's, which the colour-blind can tell apart. Further sections share the last.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#888888"];
const SHAPES: [(&str, &str); 4] = [
    ("rate", "m-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0"),
    ("counting", "m-4-4h8v8h-8z"),
    ("timed", "m0-5.5l5 9h-10z"),
    ("combination", "m0-6l6 6-6 6-6-6z"),
];

fn safe(text: &str) -> String {
    xml::escape(escape(text)).into()
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, safe(words))
}

fn line(from: (f64, f64), to: (f64, f64), attributes: &str) -> String {
    format!(r#"<path d="M{:.1} {:.1}L{:.1} {:.1}" {attributes}/>"#, from.0, from.1, to.0, to.1)
}

fn symbol((x, y): (f64, f64), family: &str, colour: &str, title: &str) -> String {
    let (_, shape) = SHAPES.iter().find(|(name, _)| *name == family).unwrap_or(&SHAPES[0]);
    format!(
        r#"<path d="M{x:.1} {y:.1}{shape}" fill="{colour}" fill-opacity="0.75"><title>{}</title></path>"#,
        safe(title)
    )
}

/// Round numbers that span `values`, a few steps apart.
fn ticks(values: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
    let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
    let steps = (-2..9).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)));
    let step = steps.into_iter().find(|step| (high - low) / step <= 8.0).unwrap_or(high);
    let (first, last) = ((low / step + 1e-9).floor() as i64, (high / step - 1e-9).ceil() as i64);
    (first.min(last - 1)..=last).map(|tick| tick as f64 * step).collect()
}

fn scale<'a>(ticks: &'a [f64], onto: &'a RangeInclusive<f64>) -> impl Fn(f64) -> f64 + 'a {
    |value| {
        onto.start()
            + (value - ticks[0]) / (ticks[ticks.len() - 1] - ticks[0]) * (onto.end() - onto.start())
    }
}

pub fn render(findings: &Findings, command: &[String]) -> String {
    let search = &findings.search;
    let points: Vec<_> = search.points.iter().filter(|point| point.is_measured()).collect();
    let interval = findings.best().into_iter().flat_map(|best| best.speedup);
    let speeds =
        ticks(points.iter().map(|point| point.speedup()).chain([0.9, 1.1]).chain(interval));
    let accuracies = ticks(
        points.iter().map(|point| point.accuracy()).chain([(search.floor - 0.01).max(0.0), 1.0]),
    );
    let (x, y) = (scale(&speeds, &ACROSS), scale(&accuracies, &UP));
    let (&left, &right, &bottom, &top) = (ACROSS.start(), ACROSS.end(), UP.start(), UP.end());

    let (width, height) = SIZE;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12"><rect width="100%" height="100%" fill="white"/><rect x="{left}" y="{:.1}" width="{}" height="{:.1}" fill="#f4f4f4"/>"##,
        y(search.floor),
        right - left,
        bottom - y(search.floor)
    );
    svg += &text(
        left,
        28.0,
        r#"font-size="16""#,
        &fit::truncate(&format!("Accuracy against speed: {}", shell_words(command)), 85),
    );
    svg += &text(left, 50.0, r##"fill="#555""##, &fit::cut(&answer(findings), 125));
    for &tick in &speeds {
        svg += &line((x(tick), top), (x(tick), bottom), r##"stroke="#ddd""##);
        svg += &text(
            x(tick),
            bottom + 18.0,
            r#"text-anchor="middle""#,
            &format!("{}x", (tick * 100.0).round() / 100.0),
        );
    }
    for &tick in &accuracies {
        svg += &line((left, y(tick)), (right, y(tick)), r##"stroke="#ddd""##);
        svg += &text(
            left - 8.0,
            y(tick) + 4.0,
            r#"text-anchor="end""#,
            &format!("{:.0}%", tick * 100.0),
        );
    }
    let dashed = r##"stroke="#555" stroke-dasharray="5 4""##;
    svg += &line((x(1.0), top), (x(1.0), bottom), dashed);
    svg += &text(x(1.0), top - 8.0, r##"text-anchor="middle" fill="#555""##, "exact");
    svg += &line((left, y(search.floor)), (right, y(search.floor)), dashed);
    svg += &text(left + 6.0, y(search.floor) + 15.0, r##"fill="#555""##, "below the floor");
    svg += &text(
        (left + right) / 2.0,
        bottom + 42.0,
        r#"text-anchor="middle""#,
        "speed, against the exact run",
    );
    svg += &text(
        -(top + bottom) / 2.0,
        20.0,
        r#"text-anchor="middle" transform="rotate(-90)""#,
        "accuracy of the worst run",
    );

    let is_drawn = |name: &&str| points.iter().any(|point| point.policy_of(name).is_some());
    let names: Vec<_> =
        search.sections.iter().map(|section| &*section.name).filter(is_drawn).collect();
    let colour = |index: usize| COLOURS[index.min(COLOURS.len() - 1)];
    for point in &points {
        let fill =
            names.iter().position(|name| point.policy_of(name).is_some()).map_or("black", colour);
        let title =
            format!("{}: {:.2}x at {}", point.setting, point.speedup(), percent(point.accuracy()));
        svg +=
            &symbol((x(point.speedup()), y(point.accuracy())), &point.policy_name(), fill, &title);
    }
    let winner = |[low, middle, high]: [f64; 3], y: f64| {
        let ring = format!(
            r#"<circle cx="{middle:.1}" cy="{y:.1}" r="7" fill="none" stroke="black" stroke-width="2"/>"#
        );
        line((low, y), (high, y), r#"stroke="black" stroke-width="2""#) + &ring
    };
    svg.extend(findings.best().map(|best| winner(best.speedup.map(&x), y(best.worst_accuracy))));

    let mut rows = (0..).map(|row| top + 20.0 * f64::from(row));
    let sections = names.iter().enumerate().take(COLOURS.len()).map(|(index, &name)| {
        let is_shared = index + 1 == COLOURS.len() && names.len() > COLOURS.len();
        (if is_shared { "the other sections" } else { name }, None, colour(index))
    });
    let shapes = SHAPES.map(|(name, _)| (name, Some(name), "black"));
    for ((name, shape, colour), row) in sections.chain(shapes).zip(&mut rows) {
        svg += &match shape {
            Some(shape) => symbol((right + 35.0, row), shape, colour, name),
            None => line(
                (right + 26.0, row),
                (right + 44.0, row),
                &format!(r#"stroke="{colour}" stroke-width="8""#),
            ),
        };
        svg += &text(right + 55.0, row + 4.0, "", &fit::cut(name, 20));
    }
    if let (Some(_), Some(row)) = (findings.best(), rows.next()) {
        svg += &winner([right + 22.0, right + 35.0, right + 48.0], row);
        svg += &text(right + 55.0, row + 4.0, "", "confirmed, 95% interval");
    }
    svg + "</svg>\n"
}
