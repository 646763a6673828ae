//! Laying text out for standard output. All of it is escaped here, and fitted to a terminal.

use std::io::IsTerminal;
use std::ops::Range;
use std::os::fd::AsFd;

use super::escape;
use super::fit::{cut, truncate, unqualify, width};

/// Columns between two cells.
pub const GAP: usize = 2;
/// A name is not cut to less than this.
const MIN_NAME_WIDTH: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Plain,
    Dim,
    Bold,
    /// The hot path.
    Hot,
    Warning,
    Good,
}

#[derive(Clone)]
pub struct Cell {
    /// Tree lines, which come before the text and are dim.
    indent: String,
    text: String,
    /// A place in the source, which comes after the text and is cut last.
    place: String,
    /// Whether a cell that is too wide drops its place before it cuts anything else.
    is_place_optional: bool,
    style: Style,
    is_number: bool,
    is_code: bool,
}

impl Cell {
    /// Left-aligned text, which may lose its namespaces or its middle.
    pub fn name(text: impl AsRef<str>) -> Self {
        let (indent, place, is_place_optional, is_number, is_code) = Default::default();
        let text = escape(text.as_ref()).into();
        Self { indent, text, place, is_place_optional, style: Style::Plain, is_number, is_code }
    }

    /// A line of source, which may lose its end.
    pub fn code(text: impl AsRef<str>) -> Self {
        Self { is_code: true, ..Self::name(text) }
    }

    /// Right-aligned text, which is never cut.
    pub fn number(text: impl AsRef<str>) -> Self {
        Self { is_number: true, ..Self::name(text) }
    }

    pub fn style(self, style: Style) -> Self {
        Self { style, ..self }
    }

    pub fn indent(self, indent: String) -> Self {
        Self { indent, ..self }
    }

    pub fn place(self, place: Option<impl ToString>) -> Self {
        // A function that has no symbol is named by its offset already.
        let repeats = |place: &String| {
            place
                .split_once("+0x")
                .is_some_and(|(module, _)| self.text.starts_with(&format!("{module}+0x")))
        };
        let place = place
            .map(|place| escape(&place.to_string()).into_owned())
            .filter(|place| !repeats(place));
        let place = place.map(|place| format!("  {place}"));
        Self { place: place.unwrap_or_default(), ..self }
    }

    pub fn optional_place(self, is_place_optional: bool) -> Self {
        Self { is_place_optional, ..self }
    }

    pub fn width(&self) -> usize {
        width(&self.indent) + width(&self.text) + width(&self.place)
    }

    fn fit(mut self, room: usize) -> Self {
        let keep = |cell: &Self, part: &str| (room + width(part)).saturating_sub(cell.width());
        if self.is_code {
            return Self { text: truncate(&self.text, keep(&self, &self.text)), ..self };
        }
        if self.is_place_optional {
            self.place.clear();
        }
        let name = self.text.clone();
        let shorten = |room: usize| cut(&unqualify(&name, room), room);
        self.text = shorten(keep(&self, &self.text).max(2 * MIN_NAME_WIDTH));
        self.place = cut(&self.place, keep(&self, &self.place).max(2 * MIN_NAME_WIDTH));
        self.text = shorten(keep(&self, &self.text).max(MIN_NAME_WIDTH));
        self.indent = cut(&self.indent, keep(&self, &self.indent).max(MIN_NAME_WIDTH / 2));
        self.place = cut(&self.place, keep(&self, &self.place).max(MIN_NAME_WIDTH));
        self.text = shorten(keep(&self, &self.text).max(MIN_NAME_WIDTH / 2));
        if self.width() > room {
            self.place.clear();
        }
        self
    }
}

#[derive(Clone)]
pub struct Page {
    text: String,
    /// `None` for a file or a pipe, where nothing is cut.
    width: Option<usize>,
    colour: bool,
    /// The parts of `text` that have a style, if it has no colour of its own.
    styled: Vec<(Range<usize>, Style)>,
}

impl Page {
    pub fn for_stdout() -> Self {
        Self::for_stream(std::io::stdout())
    }

    pub fn for_stream(stream: impl AsFd) -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let asked = variable("COLUMNS").and_then(|columns| columns.parse().ok());
        let actual = terminal_size::terminal_size_of(&stream).map(|(wide, _)| wide.0.into());
        let colour = stream.as_fd().is_terminal()
            && variable("NO_COLOR").is_none()
            && variable("TERM").is_none_or(|terminal| terminal != "dumb");
        Self { width: asked.filter(|&columns| columns > 0).or(actual), colour, ..Self::plain() }
    }

    /// For a file.
    pub fn plain() -> Self {
        Self { text: String::new(), width: None, colour: false, styled: Vec::new() }
    }

    /// For a screen, which takes it with [`Self::into_lines`].
    pub fn of_width(columns: usize) -> Self {
        Self { width: Some(columns.max(MIN_NAME_WIDTH)), ..Self::plain() }
    }

    /// Each line, in parts that have one style.
    pub fn into_lines(self) -> Vec<Vec<(String, Style)>> {
        let (mut styled, mut at) = (self.styled.into_iter().peekable(), 0);
        let parts = |line: &str| {
            let (mut parts, end) = (Vec::new(), at + line.len());
            while let Some((range, style)) = styled.next_if(|(range, _)| range.end <= end) {
                parts.push((self.text[at..range.start].into(), Style::Plain));
                at = range.end;
                parts.push((self.text[range].into(), style));
            }
            parts.push((self.text[at..end].into(), Style::Plain));
            at = end + 1;
            parts
        };
        self.text.split_terminator('\n').map(parts).collect()
    }

    /// A line to be copied, which is therefore never cut or wrapped.
    pub fn command(&mut self, text: &str) {
        self.text.extend(["  ", &escape(text), "\n"]);
    }

    pub fn into_text(self) -> String {
        self.text
    }

    pub fn line_count(&self) -> usize {
        self.text.lines().count()
    }

    /// Whether a line of this many columns would be too long.
    pub fn is_narrower_than(&self, columns: usize) -> bool {
        self.width.is_some_and(|width| width < columns)
    }

    fn paint(&mut self, text: &str, style: Style) {
        let code = match style {
            Style::Plain => "",
            Style::Dim => "2",
            Style::Bold => "1",
            Style::Hot => "1;31",
            Style::Warning => "33",
            Style::Good => "32",
        };
        if self.colour && !code.is_empty() && !text.is_empty() {
            self.text.extend(["\x1b[", code, "m", text, "\x1b[0m"]);
        } else {
            let range = self.text.len()..self.text.len() + text.trim_end_matches(' ').len();
            self.styled.extend((!code.is_empty() && !range.is_empty()).then_some((range, style)));
            self.text.push_str(text);
        }
    }

    pub fn end_line(&mut self) {
        self.text.truncate(self.text.trim_end_matches(' ').len());
        self.text.push('\n');
    }

    /// A sentence, wrapped at spaces.
    pub fn sentence(&mut self, text: &str, style: Style) {
        let room = self.width.unwrap_or(usize::MAX).max(MIN_NAME_WIDTH);
        let mut lines: Vec<String> = Vec::new();
        for word in escape(text).split(' ').map(|word| cut(word, room)) {
            match lines.last_mut().filter(|line| width(line) + 1 + width(&word) <= room) {
                Some(line) => line.extend([" ", &word]),
                None => lines.push(word),
            }
        }
        for line in lines {
            self.paint(&line, style);
            self.end_line();
        }
    }

    /// A table. Each heading is aligned in the same way as its column.
    pub fn table(&mut self, headings: &[&str], rows: Vec<Vec<Cell>>) {
        let heading = |(column, text): (usize, &&str)| {
            let first = rows.iter().find_map(|row| row.get(column));
            Cell { is_number: first.is_some_and(|cell| cell.is_number), ..Cell::name(text) }
        };
        let headings = headings.iter().enumerate().map(heading).map(|cell| cell.style(Style::Dim));
        let headings = headings.collect();
        self.rows([headings].into_iter().chain(rows).collect());
    }

    /// A table without the columns whose indexes are in `omitted`.
    pub fn table_without(&mut self, omitted: &[usize], headings: &[&str], rows: Vec<Vec<Cell>>) {
        fn without<T>(omitted: &[usize], row: Vec<T>) -> Vec<T> {
            let cells = row.into_iter().enumerate();
            cells
                .filter_map(|(column, cell)| (!omitted.contains(&column)).then_some(cell))
                .collect()
        }
        let rows = rows.into_iter().map(|row| without(omitted, row)).collect();
        self.table(&without(omitted, headings.to_vec()), rows);
    }

    /// Rows in columns. An empty row is a blank line.
    pub fn rows(&mut self, rows: Vec<Vec<Cell>>) {
        let widths = self.column_widths(&rows);
        for row in rows {
            for (cell, &room) in row.into_iter().zip(&widths) {
                let cell = if cell.width() > room { cell.fit(room) } else { cell };
                let padding = room.saturating_sub(cell.width());
                let before = if cell.is_number { padding } else { 0 };
                self.text.push_str(&" ".repeat(before));
                self.paint(&cell.indent, Style::Dim);
                self.paint(&cell.text, cell.style);
                self.paint(&cell.place, Style::Dim);
                self.text.push_str(&" ".repeat(padding - before + GAP));
            }
            self.end_line();
        }
    }

    /// Narrows the widest column of names until the table fits.
    fn column_widths(&self, rows: &[Vec<Cell>]) -> Vec<usize> {
        let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
        let cells = |column: usize| rows.iter().filter_map(move |row| row.get(column));
        let room = self.width.unwrap_or(usize::MAX);
        let widest = |column| cells(column).map(Cell::width).max().unwrap_or(0);
        let mut widths: Vec<_> = (0..columns).map(|column| widest(column).min(room)).collect();
        let names: Vec<_> =
            (0..columns).filter(|&at| cells(at).all(|cell| !cell.is_number)).collect();
        while widths.iter().sum::<usize>() + GAP * columns.saturating_sub(1) > room {
            match names.iter().max_by_key(|&&column| widths[column]) {
                Some(&column) if widths[column] > MIN_NAME_WIDTH => widths[column] -= 1,
                _ => break,
            }
        }
        widths
    }
}

#[test]
fn a_narrow_page_cuts_names_and_keeps_numbers_and_places() {
    let mut page = Page::of_width(50);
    let name = Cell::name(format!("{}__insert", "表".repeat(40))).place(Some("table.cc:71"));
    page.table(&["blame", "holder"], vec![vec![Cell::number("12.0 ms"), name]]);
    let expected = "  blame  holder\n12.0 ms  表表表表…表表表表表__insert  table.cc:71\n";
    assert_eq!(page.into_text(), expected);
}
