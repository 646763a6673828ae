//! The top-down, bottom-up and flat views.

use lockprof_analysis::Location;
use lockprof_analysis::names::base_name;
use lockprof_analysis::tree::{self, Level, Node, Shape};

use super::{Threshold, time_cells, write_heading};
use crate::input::Subject;
use crate::text::{Cell, Page, Style, count, duration, percent};

struct Drawing<'s, 'a> {
    subject: &'s Subject<'a>,
    shape: Shape,
    rows: Vec<Vec<Cell>>,
}

pub fn write(page: &mut Page, subject: &Subject, shape: Shape, threshold: Threshold) {
    let total = subject.total();
    if total == 0 {
        return write_heading(page, subject, subject.why_empty());
    }
    let (meaning, share) = (subject.metric_meaning(), percent(subject.share(total)));
    write_heading(
        page,
        subject,
        &format!("{meaning}. {}, {share} of {}.", duration(total), subject.whole_name()),
    );
    page.end_line();

    let smallest = threshold.of(total);
    let roots = tree::build(&subject.selection, subject.measure, subject.naming, shape, smallest);
    let mut drawing = Drawing { subject, shape, rows: Vec::new() };
    // The hot path starts at the first root that is code, and not at a marker such as hand-off.
    let hot = roots.nodes.iter().position(|root| root.module.is_some());
    for (index, root) in roots.nodes.iter().enumerate() {
        if index > 0 && shape != Shape::Flat {
            drawing.rows.push(Vec::new());
        }
        drawing.node(root, None, "", "", Some(index) == hot);
    }
    if shape != Shape::Flat && roots.folded_count > 0 {
        drawing.rows.push(Vec::new());
    }
    drawing.folded(&roots, "");
    let names = match shape {
        Shape::TopDown => "function, then what it calls",
        Shape::BottomUp => "function, then its callers",
        Shape::Flat => "function",
    };
    page.table(
        &["inclusive", subject.whole_name(), "exclusive", subject.whole_name(), names],
        drawing.rows,
    );
}

impl Drawing<'_, '_> {
    fn row(&mut self, inclusive: u64, exclusive: u64, name: Cell) {
        let times = [inclusive, exclusive].into_iter().flat_map(|ns| time_cells(self.subject, ns));
        self.rows.push(times.chain([name]).collect());
    }

    /// An only child stays at its parent's depth, so that a deep stack keeps its names in view.
    /// `above` is the parent's module.
    fn node(&mut self, node: &Node, above: Option<&str>, lead: &str, indent: &str, is_hot: bool) {
        let is_on_the_way = node.exclusive == 0 || self.shape == Shape::BottomUp && above.is_some();
        let place = node.locations.first().and_then(|(place, _)| match place {
            // A frame that only leads to the answer shows its module, since offsets would crowd out
            // the names.
            Location::Address { module, .. } if is_on_the_way => {
                let is_new_module = above != Some(module);
                let module = base_name(module);
                (is_new_module && !node.name.starts_with(module)).then(|| module.into())
            }
            _ if node.locations.len() == 1 => Some(place.to_string()),
            _ => Some(format!("{place} (+{})", count(node.locations.len() as u64 - 1))),
        });
        // Outside the top-down view, a lock's name stands alone and could pass for a function's.
        let is_lock = node.module.is_none() && !node.name.starts_with('[');
        let unheld =
            (is_lock && self.shape != Shape::TopDown).then(|| "(no holder to blame)".into());
        let place = place.or(unheld);
        let style = if is_hot { Style::Hot } else { Style::Plain };
        let has_line = matches!(node.locations.first(), Some((Location::Line { .. }, _)));
        let name = Cell::name(&node.name).place(place).optional_place(!has_line);
        self.row(node.inclusive, node.exclusive, name.indent(lead.into()).style(style));

        let children = &node.children;
        let branches = children.nodes.len() + usize::from(children.folded_count > 0);
        for (index, child) in children.nodes.iter().enumerate() {
            let (lead, below) = match branches - index {
                _ if branches == 1 => ("", ""),
                1 => ("└ ", "  "),
                _ => ("├ ", "│ "),
            };
            let outweighs = self.shape == Shape::BottomUp || child.inclusive >= node.exclusive;
            let is_hot = is_hot && index == 0 && outweighs;
            let (lead, below) = (format!("{indent}{lead}"), format!("{indent}{below}"));
            self.node(child, node.module, &lead, &below, is_hot);
        }
        self.folded(children, &format!("{indent}{}", if branches > 1 { "└ " } else { "" }));
    }

    fn folded(&mut self, level: &Level, lead: &str) {
        if level.folded_count == 0 {
            return;
        }
        let name = Cell::name(format!("… {} more", count(level.folded_count as u64)));
        let name = name.indent(lead.into()).style(Style::Dim);
        match self.shape {
            Shape::TopDown => self.row(level.folded_value, 0, name),
            Shape::BottomUp | Shape::Flat => self.row(0, level.folded_value, name),
        }
    }
}
