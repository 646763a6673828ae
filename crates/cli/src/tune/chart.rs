//! The chart of accuracy against speed, with a point for every setting that was measured.

use std::ops::Range;

use anyhow::Result;
use lockprof_tune::{Findings, Point};
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use quick_xml::escape as xml;

use super::report::answer;
use crate::text::{escape, fit, percent, shell_words};

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Pixel = (i32, i32);

const SIZE: (u32, u32) = (900, 560);
/// The edges of the plot, in pixels. The titles are above it, and the legend is to its right.
const LEFT: i32 = 70;
const RIGHT: i32 = 690;
const TOP: i32 = 80;
const BOTTOM: i32 = 500;

/// A colour for each section, from Okabe and Ito's palette for the colour-blind. Any further sections
/// share the last.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x88, 0x88, 0x88),
];
const NOTE_COLOUR: RGBColor = RGBColor(0x55, 0x55, 0x55);
const GRID_COLOUR: RGBColor = RGBColor(0xdd, 0xdd, 0xdd);
const BELOW_FLOOR_COLOUR: RGBColor = RGBColor(0xf4, 0xf4, 0xf4);

/// The corners of each policy's marker, relative to its centre. A marker with none is a circle.
const MARKERS: [(&str, &[Pixel]); 4] = [
    ("rate", &[]),
    ("counting", &[(-4, -4), (4, -4), (4, 4), (-4, 4)]),
    ("timed", &[(0, -5), (5, 4), (-5, 4)]),
    ("combination", &[(0, -6), (6, 0), (0, 6), (-6, 0)]),
];

fn font(pixels: f64) -> TextStyle<'static> {
    // plotters divides a size by this when it writes SVG.
    ("sans-serif", 1.24 * pixels).into()
}

fn draw_text(canvas: &Canvas, text: &str, style: TextStyle, align: HPos, at: Pixel) -> Result<()> {
    Ok(canvas.draw_text(&escape(text), &style.pos(Pos::new(align, VPos::Center)), at)?)
}

fn draw_marker(canvas: &Canvas, policy: &str, colour: RGBColor, (x, y): Pixel) -> Result<()> {
    let style = colour.mix(0.75).filled();
    let (_, corners) = MARKERS.iter().find(|(name, _)| *name == policy).unwrap_or(&MARKERS[0]);
    let corners = Vec::from_iter(corners.iter().map(|(dx, dy)| (x + dx, y + dy)));
    match corners.is_empty() {
        true => canvas.draw(&Circle::new((x, y), 4, style))?,
        false => canvas.draw(&Polygon::new(corners, style))?,
    }
    Ok(())
}

/// Draws a ring at the confirmed speed-up, on a line that spans its confidence interval.
fn draw_interval(canvas: &Canvas, [low, middle, high]: [Pixel; 3]) -> Result<()> {
    canvas.draw(&PathElement::new([low, high], BLACK.stroke_width(2)))?;
    Ok(canvas.draw(&Circle::new(middle, 7, BLACK.stroke_width(2)))?)
}

/// The range of `values`, with a margin that keeps markers off the edges of the plot.
fn axis_range(values: impl Iterator<Item = f64> + Clone) -> Range<f64> {
    let (low, high) = (values.clone().fold(f64::MAX, f64::min), values.fold(f64::MIN, f64::max));
    let margin = 0.03 * (high - low);
    low - margin..high + margin
}

/// Draws the grid and its labels, the line of the exact run's speed, and the accuracy floor.
fn draw_axes(canvas: &Canvas, chart: &mut Chart, floor: f64) -> Result<()> {
    let (speeds, accuracies) = (chart.x_range(), chart.y_range());
    let below_floor = [(speeds.start, floor), (speeds.end, accuracies.start)];
    chart.draw_series([Rectangle::new(below_floor, BELOW_FLOOR_COLOUR.filled())])?;
    // Adding zero turns -0 into 0.
    let rounded = |value: f64| (value * 100.0).round() / 100.0 + 0.0;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID_COLOUR)
        .axis_style(GRID_COLOUR)
        .label_style(font(12.0))
        .x_label_formatter(&|&speed| format!("{}x", rounded(speed)))
        .y_label_formatter(&|&accuracy| format!("{}%", rounded(100.0 * accuracy)))
        .x_desc("speed, against the exact run")
        .y_desc("accuracy of the worst run")
        .draw()?;

    let (x, y) = chart.backend_coord(&(1.0, floor));
    for ends in [[(x, TOP), (x, BOTTOM)], [(LEFT, y), (RIGHT, y)]] {
        canvas.draw(&DashedPathElement::new(ends, 5, 4, NOTE_COLOUR))?;
    }
    let note = || font(12.0).color(&NOTE_COLOUR);
    draw_text(canvas, "exact", note(), HPos::Center, (x, TOP - 12))?;
    draw_text(canvas, "below the floor", note(), HPos::Left, (LEFT + 6, y + 11))
}

fn draw_legend(canvas: &Canvas, sections: &[&str], has_winner: bool) -> Result<()> {
    let (x, mut y) = (RIGHT + 35, TOP - 20);
    // Writes the next row's text, and returns the height at which its key goes.
    let mut row = |text: &str| {
        y += 20;
        draw_text(canvas, text, font(12.0), HPos::Left, (x + 20, y)).map(|()| y)
    };
    for (index, (&name, colour)) in sections.iter().zip(COLOURS).enumerate() {
        let is_shared = index + 1 == COLOURS.len() && sections.len() > COLOURS.len();
        let y = row(&fit::cut(if is_shared { "the other sections" } else { name }, 20))?;
        canvas.draw(&Rectangle::new([(x - 9, y - 4), (x + 9, y + 4)], colour.filled()))?;
    }
    for (policy, _) in MARKERS {
        draw_marker(canvas, policy, BLACK, (x, row(policy)?))?;
    }
    if has_winner {
        let y = row("confirmed, 95% interval")?;
        draw_interval(canvas, [(x - 13, y), (x, y), (x + 13, y)])?;
    }
    Ok(())
}

/// An invisible disc that names a point when the pointer is over it. This is written by hand because
/// plotters cannot write a `<title>`.
fn tooltip(point: &Point, (x, y): Pixel) -> String {
    let text =
        format!("{}: {:.2}x at {}", point.setting, point.speedup(), percent(point.accuracy()));
    let text = xml::escape(escape(&text));
    format!(r#"<circle cx="{x}" cy="{y}" r="5" fill-opacity="0"><title>{text}</title></circle>"#)
}

/// Draws the whole chart, and returns the markup of its tooltips.
fn draw(canvas: &Canvas, findings: &Findings, command: &[String]) -> Result<String> {
    canvas.fill(&WHITE)?;
    let title = fit::truncate(&format!("Accuracy against speed: {}", shell_words(command)), 85);
    draw_text(canvas, &title, font(16.0), HPos::Left, (LEFT, 23))?;
    let subtitle = fit::cut(&answer(findings), 125);
    draw_text(canvas, &subtitle, font(12.0).color(&NOTE_COLOUR), HPos::Left, (LEFT, 46))?;

    let (search, best) = (&findings.search, findings.best());
    let points: Vec<_> = search.points.iter().filter(|point| point.is_measured()).collect();
    let interval = best.into_iter().flat_map(|best| best.speedup);
    let speeds = points.iter().map(|point| point.speedup()).chain([0.9, 1.1]).chain(interval);
    let accuracies = points.iter().map(|point| point.accuracy());
    let accuracies = accuracies.chain([(search.floor - 0.01).max(0.0), 1.0]);
    let mut chart = ChartBuilder::on(canvas)
        .margin_top(TOP)
        .margin_right(SIZE.0 as i32 - RIGHT)
        .margin_bottom(12)
        .x_label_area_size(SIZE.1 as i32 - BOTTOM - 12)
        .margin_left(8)
        .y_label_area_size(LEFT - 8)
        .build_cartesian_2d(axis_range(speeds), axis_range(accuracies))?;
    draw_axes(canvas, &mut chart, search.floor)?;

    let is_drawn = |name: &&str| points.iter().any(|point| point.policy_of(name).is_some());
    let sections: Vec<_> = search.sections.iter().map(|one| &*one.name).filter(is_drawn).collect();
    let mut tooltips = String::new();
    for point in &points {
        let section = sections.iter().position(|name| point.policy_of(name).is_some());
        let colour = section.map_or(BLACK, |index| COLOURS[index.min(COLOURS.len() - 1)]);
        let centre = chart.backend_coord(&(point.speedup(), point.accuracy()));
        draw_marker(canvas, &point.policy_name(), colour, centre)?;
        tooltips += &tooltip(point, centre);
    }
    if let Some(best) = best {
        let pixel = |speedup| chart.backend_coord(&(speedup, best.worst_accuracy));
        draw_interval(canvas, best.speedup.map(pixel))?;
    }
    draw_legend(canvas, &sections, best.is_some())?;
    canvas.present()?;
    Ok(tooltips)
}

pub fn render(findings: &Findings, command: &[String]) -> Result<String> {
    let mut svg = String::new();
    let tooltips =
        draw(&SVGBackend::with_string(&mut svg, SIZE).into_drawing_area(), findings, command)?;
    // plotters puts line breaks around each text, where they would become part of a name. No text has
    // one of its own, since `escape` spells those out.
    Ok(svg.replace('\n', "").replace("</svg>", &format!("{tooltips}</svg>\n")))
}
