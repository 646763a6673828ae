//! The flamegraph, drawn by inferno.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result};
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap};
use inferno::flamegraph::{self, Options, TextTruncateDirection};
use quick_xml::escape as xml;

use super::folded;
use super::marks::{self, Marks};
use crate::input::Subject;
use crate::text::{duration, escape, fit, percent};

// inferno splits names at `;` and reads meaning into their ends, so these stand in while it draws.
// `escape` keeps both out of real names.
const SEMICOLON: &str = "\u{e000}";
const END: &str = "\u{e001}";

const MAX_COMMAND_CHARACTERS: usize = 80;

/// Warm for the program's code, brighter where it holds or waits, and cool for what is not code.
fn colour(subject: &Subject, frame: u32, is_site: bool) -> Color {
    let mut hash = DefaultHasher::new();
    subject.selection.function(frame).name.hash(&mut hash);
    let shade = (hash.finish() % 30) as u8;
    let (r, g, b) = match subject.selection.module(frame) {
        None => (160 + shade, 190 + shade, 230),
        Some(_) if is_site => (250, 115 + shade, 90),
        Some(_) if subject.selection.is_runtime(frame) => (205 + shade, 200 + shade, 190 + shade),
        Some(_) => (250, 185 + shade, 85 + 2 * shade),
    };
    Color { r, g, b }
}

fn stacks(subject: &Subject, marks: &Marks, palette: &mut PaletteMap) -> String {
    let selection = &subject.selection;
    let mut labels = HashMap::new();
    folded::lines(selection.exclusive(subject.measure, subject.naming.all_frames), |context| {
        // The line that took or released the lock is the one to open, so its frame names it.
        let site = selection.frame_of(selection.roles.site(selection.profile, context));
        let mut site = Some(site).filter(|_| !subject.measure.is_sampled());
        let mut marked = marks.find(context);
        let spell = |frame| {
            let is_site = site.take_if(|&mut site| site == frame).is_some();
            let rank = marked.take_if(|&mut (marked, _)| marked == frame).map(|(_, rank)| rank);
            let label = labels.entry((frame, is_site, rank)).or_insert_with(|| {
                let label = folded::label(subject, frame, is_site).replace(';', SEMICOLON);
                // At the end, which is what a narrow frame keeps.
                let badge = rank.map(|rank| format!("\u{a0}#{rank}")).unwrap_or_default();
                let label = label.replace("# ", "#\u{a0}") + &badge + END;
                palette.insert(
                    &label,
                    rank.map_or_else(|| colour(subject, frame, is_site), marks::colour),
                );
                label
            });
            label.clone()
        };
        selection.frames(context).map(spell).collect()
    })
}

fn subtitle(subject: &Subject) -> String {
    let command = fit::truncate(&subject.command(), MAX_COMMAND_CHARACTERS);
    let total = subject.total();
    let filters = subject.filters().map(|filters| format!(", only {filters}")).unwrap_or_default();
    let share = percent(subject.share(total));
    format!(
        "{}, {share} of effort{filters}: {command} ({})",
        duration(total),
        subject.circumstances()
    )
}

/// inferno refuses to draw nothing.
fn empty_picture(lines: [&str; 3]) -> String {
    let text = lines.iter().zip([30, 55, 100]).map(|(line, y)| {
        let line = xml::escape(*line);
        format!(
            r#"<text x="600" y="{y}" text-anchor="middle" font-family="monospace">{line}</text>"#
        )
    });
    let open = r#"<svg xmlns="http://www.w3.org/2000/svg" width="1200" height="140">"#;
    format!(
        "{open}<rect width=\"100%\" height=\"100%\" fill=\"white\"/>{}</svg>\n",
        String::from_iter(text)
    )
}

/// Gives a frame whose label was cut the end of its name. inferno's script does that in a browser,
/// but the picture itself would show `namespace::..` in every narrow frame.
fn relabel(frame: &str) -> Option<String> {
    let name = xml::unescape(frame.split_once(END)?.0).ok()?;
    let (before, after) = frame.split_once("..</text>")?;
    let (markup, label) = before.rsplit_once('>')?;
    let room = xml::unescape(label).ok()?.chars().count() + 1;
    let (name, badge) = name
        .rsplit_once("\u{a0}#")
        .filter(|(_, rank)| rank.parse::<u8>().is_ok())
        .map_or((&*name, String::new()), |(name, rank)| (name, format!("#{rank} ")));
    let room = room.saturating_sub(badge.len());
    let label =
        badge + &fit::truncate(fit::unqualify(name, room + 1).trim_start_matches('…'), room);
    Some(format!("{markup}>{}</text>{after}", xml::escape(label)))
}

pub fn render(subject: &Subject, title: Option<&str>) -> Result<String> {
    let title = escape(title.unwrap_or(subject.metric_meaning())).into_owned();
    let subtitle = escape(&subtitle(subject)).into_owned();
    // inferno shows whole units, so this picks one of which the total has at least a thousand.
    let (unit, factor) = match subject.total() {
        0 => return Ok(empty_picture([&title, &subtitle, subject.why_empty()])),
        1..1_000_000 => ("ns", 1.0),
        1_000_000..1_000_000_000 => ("µs", 1e-3),
        _ => ("ms", 1e-6),
    };
    let mut palette = PaletteMap::default();
    let marks = Marks::new(subject);
    let stacks = stacks(subject, &marks, &mut palette);
    palette.insert("", Color { r: 225, g: 225, b: 225 });

    let mut options = Options::default();
    options.title = title;
    options.subtitle = Some(subtitle);
    options.count_name = unit.into();
    options.factor = factor;
    options.font_width = 0.62;
    options.palette_map = Some(&mut palette);
    options.bgcolors = Some(BackgroundColor::Flat(Color { r: 255, g: 255, b: 255 }));
    options.text_truncate_direction = TextTruncateDirection::Left;
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, stacks.lines(), &mut svg).context("cannot draw")?;
    let svg: String = (String::from_utf8(svg)?.split_inclusive("<g><title>"))
        .map(|frame| relabel(frame).unwrap_or_else(|| frame.into()))
        .collect();
    Ok(marks.with_legend(svg.replace(SEMICOLON, ";").replace(END, "")) + "\n")
}
