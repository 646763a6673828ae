//! Having inferno draw a flamegraph, whatever is in the names.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result};
use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap};
use inferno::flamegraph::{self, Options, TextTruncateDirection};
use quick_xml::escape as xml;

use crate::text::{escape, fit};

// inferno splits names at `;` and reads meaning into their ends, so while it draws, private-use
// characters replace each `;` and end each name. `escape` keeps those characters out of real names.
const SEMICOLON: &str = "\u{e000}";
const END: char = '\u{e001}';
/// A frame that has its own tooltip has its number after `END`. The digits are private-use
/// characters that start here.
const DIGITS: u32 = 0xe100;
const RADIX: u32 = 0x1000;
const LEGEND_LINE: usize = 18;
/// Just under the subtitle.
const LEGEND_TOP: usize = 58;

#[derive(Clone, Copy)]
pub struct Label(usize);

#[derive(Default)]
pub struct Drawing {
    /// The labels, encoded for inferno.
    texts: Vec<String>,
    tips: Vec<Option<String>>,
    root_tip: Option<String>,
    palette: PaletteMap,
    stacks: BTreeMap<String, u64>,
}

fn is_digit(character: char) -> bool {
    (DIGITS..DIGITS + RADIX).contains(&u32::from(character))
}

/// The picture for a profile with no stacks, which inferno refuses to draw.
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

/// If inferno has cut a frame's label, replaces the label with the end of the name. inferno's
/// script does that in a browser, but the picture itself would show `namespace::..` in every narrow
/// frame.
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

impl Drawing {
    /// `tip` replaces the frame's time in its tooltip. Labels without a tip merge if their names
    /// are equal.
    pub fn label(&mut self, name: &str, colour: Color, tip: Option<String>) -> Label {
        let mut text = escape(name).replace(';', SEMICOLON).replace("# ", "#\u{a0}");
        text.push(END);
        let mut number = tip.as_ref().map_or(0, |_| self.texts.len() as u32 + 1);
        while number > 0 {
            text.extend(char::from_u32(DIGITS + number % RADIX));
            number /= RADIX;
        }
        self.palette.insert(&text, colour);
        self.texts.push(text);
        self.tips.push(tip);
        Label(self.texts.len() - 1)
    }

    pub fn root(&mut self, (colour, tip): (Color, String)) {
        self.palette.insert("", colour);
        self.root_tip = Some(tip);
    }

    /// `frames` are innermost first.
    pub fn add(&mut self, frames: Vec<Label>, ns: u64) {
        let frames = Vec::from_iter(frames.iter().rev().map(|label| &*self.texts[label.0]));
        *self.stacks.entry(frames.join(";")).or_default() += ns;
    }

    fn with_tip(&self, frame: &str) -> Option<String> {
        let (title, rest) = frame.split_once("</title>")?;
        let (name, tip) = match title.split_once(END) {
            Some((name, after)) => {
                let digits = Vec::from_iter(after.chars().take_while(|&one| is_digit(one)));
                let value = |sum, &digit: &char| sum * RADIX + u32::from(digit) - DIGITS;
                let number = digits.iter().rfold(0, value).checked_sub(1)?;
                (name, self.tips[number as usize].as_ref()?)
            }
            None => ("all", self.root_tip.as_ref().filter(|_| title.starts_with("all ("))?),
        };
        Some(format!("{name} ({})</title>{rest}", xml::escape(tip)))
    }

    pub fn finish(mut self, title: &str, subtitle: &str, why_empty: &str) -> Result<String> {
        let (title, subtitle) = (escape(title).into_owned(), escape(subtitle).into_owned());
        // inferno shows whole units, so this picks one of which the total has at least a thousand.
        let (unit, factor) = match self.stacks.values().sum::<u64>() {
            0 => return Ok(empty_picture([&title, &subtitle, why_empty])),
            1..1_000_000 => ("ns", 1.0),
            1_000_000..1_000_000_000 => ("µs", 1e-3),
            _ => ("ms", 1e-6),
        };
        if self.root_tip.is_none() {
            self.palette.insert("", Color { r: 225, g: 225, b: 225 });
        }
        let stacks = std::mem::take(&mut self.stacks).into_iter();
        let lines = Vec::from_iter(stacks.map(|(stack, ns)| format!("{stack} {ns}")));

        let mut options = Options::default();
        options.title = title;
        options.subtitle = Some(subtitle);
        options.count_name = unit.into();
        options.factor = factor;
        options.font_width = 0.62;
        options.palette_map = Some(&mut self.palette);
        options.bgcolors = Some(BackgroundColor::Flat(Color { r: 255, g: 255, b: 255 }));
        options.text_truncate_direction = TextTruncateDirection::Left;
        let mut svg = Vec::new();
        flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)
            .context("cannot draw")?;
        let svg: String = (String::from_utf8(svg)?.split_inclusive("<g><title>"))
            .map(|frame| relabel(frame).unwrap_or_else(|| frame.into()))
            .map(|frame| self.with_tip(&frame).unwrap_or(frame))
            .collect();
        Ok(svg.replace(SEMICOLON, ";").replace(|one| one == END || is_digit(one), "") + "\n")
    }
}

/// Makes inferno's picture taller, and puts a legend above its frames, where a tall one still shows it.
pub fn with_legend(svg: String, heading: &str, keys: &[(Color, String)]) -> String {
    let height = svg
        .split_once(" height=\"")
        .and_then(|(_, rest)| rest.split('"').next()?.parse::<usize>().ok());
    let (Some(height), Some(body), false) =
        (height, svg.trim_end().strip_suffix("</svg>"), keys.is_empty())
    else {
        return svg;
    };
    let extra = LEGEND_LINE * (keys.len() + 1) + 8;
    let taller = format!(" height=\"{}\"", height + extra);
    let mut svg = body.replacen(&format!(" height=\"{height}\""), &taller, 1);
    svg = svg.replacen(&format!(" {height}\""), &format!(" {}\"", height + extra), 1);
    svg = svg.replacen(&format!(" height=\"{height}\" fill="), &format!("{taller} fill="), 1);
    svg = svg.replacen(r#"<svg id="frames""#, &format!(r#"<svg id="frames" y="{extra}""#), 1);
    for id in ["details", "matched"] {
        let start = format!(r#"<text id="{id}""#);
        svg = svg.replacen(&start, &format!(r#"{start} transform="translate(0 {extra})""#), 1);
    }
    let _ = write!(
        svg,
        r#"<g id="legend"><text x="10" y="{}">{heading}</text>"#,
        LEGEND_TOP + LEGEND_LINE - 4
    );
    for ((Color { r, g, b }, meaning), row) in keys.iter().zip(1..) {
        let y = LEGEND_TOP + row * LEGEND_LINE + 3;
        let _ = write!(
            svg,
            r#"<rect x="10" y="{y}" width="14" height="14" fill="rgb({r},{g},{b})"/><text x="30" y="{}">{}</text>"#,
            y + 11,
            xml::escape(escape(meaning))
        );
    }
    svg + "</g></svg>\n"
}
