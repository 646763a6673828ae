//! Laying the views out on a screen of any size. All text goes through a [`Page`], which escapes it.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Modifier, Style as Look};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Widget};

use super::state::{State, View};
use crate::text::{Cell, Page, Style, count, escape, fit, plural};
use crate::top::output::HeldOutput;
use crate::top::overview::{self, LOCK_LINES};
use crate::top::reading::Reading;

type Lines = Vec<Line<'static>>;

/// How many lines of warnings the list of locks makes room for.
const WARNING_LINES: usize = 2;
/// With fewer rows than this, the locks matter more than what is above them.
const SHORT: usize = 10;

/// What stays the same from one frame to the next.
pub struct Canvas<'a> {
    /// The program's id and command.
    pub title: String,
    pub has_colour: bool,
    pub output: Option<&'a HeldOutput>,
}

struct Layout<'a> {
    canvas: &'a Canvas<'a>,
    width: usize,
}

impl Canvas<'_> {
    pub fn draw(&self, state: &mut State, area: Rect, buffer: &mut Buffer) {
        let (layout, height) =
            (Layout { canvas: self, width: area.width.into() }, area.height.into());
        let room = usize::saturating_sub(height, 2);
        let (body, position) = match state.view {
            View::Locks => layout.locks(state, room),
            View::Stacks => scroll(layout.stacks(state), state, room),
            View::Warnings => scroll((Vec::new(), layout.warnings(state)), state, room),
            View::Output => scroll((Vec::new(), layout.output()), state, room),
        };
        let mut lines = [layout.title(state), body].concat();
        lines.resize(height.saturating_sub(1).max(1), Line::default());
        lines.extend(layout.footer(state, position));
        Paragraph::new(lines).render(area, buffer);
    }
}

/// Keeps `fixed` in place above a part of `lines`. Also returns which part, unless it is all.
fn scroll((fixed, lines): (Lines, Lines), state: &mut State, room: usize) -> (Lines, String) {
    state.page = room.saturating_sub(fixed.len());
    let last = lines.len().saturating_sub(state.page);
    let first = if state.follows_end { last } else { state.scroll.min(last) };
    (state.scroll, state.follows_end) = (first, state.view == View::Output && first == last);
    let position = position(first, state.page, lines.len());
    (fixed.into_iter().chain(lines.into_iter().skip(first)).take(room).collect(), position)
}

fn position(first: usize, shown: usize, all: usize) -> String {
    match shown < all {
        true => format!("{}-{} of {all}", first + 1, (first + shown).min(all)),
        false => String::new(),
    }
}

impl Layout<'_> {
    fn look(&self, style: Style) -> Look {
        match style {
            _ if !self.canvas.has_colour => Look::new(),
            Style::Plain => Look::new(),
            Style::Dim => Look::new().dim(),
            Style::Bold => Look::new().bold(),
            Style::Hot => Look::new().bold().red(),
            Style::Warning => Look::new().yellow(),
            Style::Good => Look::new().green(),
        }
    }

    fn lines(&self, write: impl FnOnce(&mut Page)) -> Lines {
        let mut page = Page::of_width(self.width);
        write(&mut page);
        let span = |(text, style)| Span::styled(text, self.look(style));
        page.into_lines().into_iter().map(|parts| parts.into_iter().map(span).collect()).collect()
    }

    /// One line, whose `left` part is cut to leave room for its `right`.
    fn ends(&self, left: &str, style: Style, right: &str) -> Lines {
        let room = self.width.saturating_sub(right.chars().count() + 2);
        let left = fit::truncate(&escape(left), room.max(self.width / 4));
        let padding = " ".repeat(room.saturating_sub(fit::width(&left)));
        self.lines(|page| {
            page.rows(vec![vec![Cell::number(left + &padding).style(style), Cell::number(right)]])
        })
    }

    fn title(&self, state: &State) -> Lines {
        let mut parts = Vec::from_iter(state.is_paused.then(|| "PAUSED".into()));
        parts.extend(state.reading.as_ref().map(overview::circumstances));
        self.ends(&self.canvas.title, Style::Dim, &parts.join(" "))
    }

    fn footer(&self, state: &State, position: String) -> Lines {
        if let Some(notice) = &state.notice {
            return self.lines(|page| page.rows(vec![vec![Cell::code(notice).style(Style::Bold)]]));
        }
        let output = self.canvas.output.is_some_and(|output| output.bytes() > 0);
        let keys = [
            (true, "q quit"),
            (state.view == View::Locks, "↑↓ choose  Enter stacks"),
            (state.view != View::Locks, "Esc back  ↑↓ scroll"),
            (true, "s save"),
            (!state.is_paused, "p pause"),
            (state.is_paused, "p resume"),
            (output, "o output"),
        ];
        let keys = Vec::from_iter(keys.into_iter().filter_map(|(has, key)| has.then_some(key)));
        self.ends(&keys.join("  "), Style::Dim, &position)
    }

    fn locks(&self, state: &mut State, room: usize) -> (Lines, String) {
        let selected = state.selected().unwrap_or(0);
        let Some(reading) = &state.reading else {
            let waiting =
                self.lines(|page| page.sentence("Waiting for the first figures…", Style::Dim));
            return ([waiting, self.brief_warnings(state, WARNING_LINES)].concat(), String::new());
        };
        let warnings = self.brief_warnings(state, if room < SHORT { 1 } else { WARNING_LINES });
        let room = room.saturating_sub(warnings.len());
        let mut lines = self.above_locks(reading, room);
        let fitting = (room.saturating_sub(lines.len()) / LOCK_LINES).max(1);
        let first = (state.first_lock.min(reading.locks.len().saturating_sub(fitting)))
            .clamp((selected + 1).saturating_sub(fitting), selected);
        for (index, lock) in reading.locks.iter().enumerate().skip(first).take(fitting) {
            let is_selected = index == selected;
            let mut own = self.lines(|page| overview::write_lock(page, reading, lock, is_selected));
            if is_selected && self.canvas.has_colour {
                own[0].style = Modifier::REVERSED.into();
            }
            lines.extend(own);
        }
        lines.resize(room, Line::default());
        let position = position(first, fitting, reading.locks.len() + reading.unlisted);
        (state.first_lock, state.page) = (first, fitting);
        ([lines, warnings].concat(), position)
    }

    /// The answer and the heading of the table, cut to leave some of `room` for a lock.
    fn above_locks(&self, reading: &Reading, room: usize) -> Lines {
        let mut lines = self.lines(|page| overview::write_answer(page, reading));
        if !reading.locks.is_empty() {
            lines.extend((room >= SHORT).then(Line::default));
            lines.extend(self.lines(|page| overview::write_heading(page, reading)));
            lines.truncate(room.saturating_sub(LOCK_LINES));
        }
        lines
    }

    fn brief_warnings(&self, state: &State, most: usize) -> Lines {
        let (all, mut lines) = (warnings(state), self.warnings(state));
        if all.is_empty() {
            lines.clear();
        } else if lines.len() > most {
            let text = format!("{} (w to read): {}", plural(all.len() as u64, "warning"), all[0]);
            lines = self.lines(|page| page.sentence(&text, Style::Warning));
            lines.truncate(most);
        }
        lines
    }

    fn warnings(&self, state: &State) -> Lines {
        self.lines(|page| match &warnings(state)[..] {
            [] => page.sentence("There are no warnings.", Style::Plain),
            all => {
                all.iter().for_each(|one| page.sentence(&format!("warning: {one}"), Style::Warning))
            }
        })
    }

    /// The lines that stay in place, and those that scroll.
    fn stacks(&self, state: &State) -> (Lines, Lines) {
        let lock = state.selected().map(|index| &state.locks()[index]);
        let fixed = self.lines(|page| {
            if let Some((reading, lock)) = state.reading.as_ref().zip(lock) {
                overview::write_heading(page, reading);
                overview::write_name(page, reading, lock, false);
            }
        });
        let stacks = self.lines(|page| match lock.filter(|lock| lock.wait_ns > 0) {
            Some(lock) => lock.stacks.write(page),
            None => page
                .sentence("This lock is not among those waited for in this window.", Style::Plain),
        });
        (fixed, stacks)
    }

    fn output(&self) -> Lines {
        self.lines(|page| match self.canvas.output {
            None => page.sentence(
                "The process has its own output, which lockprof does not see.",
                Style::Plain,
            ),
            Some(output) => {
                output.tail().iter().for_each(|line| page.rows(vec![vec![Cell::code(line)]]));
                let note = format!(
                    "({} bytes so far; all are printed when the screen closes)",
                    count(output.bytes())
                );
                page.sentence(&note, Style::Dim);
            }
        })
    }
}

fn warnings(state: &State) -> Vec<&String> {
    state.failure.iter().chain(state.reading.iter().flat_map(|one| &one.warnings)).collect()
}

#[test]
fn every_view_fits_every_size_and_the_selection_is_on_the_screen() {
    let canvas = Canvas { title: "7 ./a\x1b]0;x\x07".into(), has_colour: true, output: None };
    let mut state = State::default();
    state.show(super::state::reading_of(&Vec::from_iter(1..=20)));
    state.press(super::keys::Key::Last);
    for view in [View::Locks, View::Stacks, View::Warnings, View::Output] {
        for width in [0, 1, 2, 5, 13, 40, 80, 200] {
            for height in (0..9).chain([24, 90]) {
                let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
                state.view = view;
                canvas.draw(&mut state, buffer.area, &mut buffer);
                let text = String::from_iter(buffer.content.iter().map(|cell| cell.symbol()));
                assert!(!text.contains(char::is_control), "{text:?}");
                if view == View::Locks && width >= 80 && height >= 4 {
                    assert!(text.contains("lock_20") && text.contains("3 warnings"), "{text}");
                    assert!(text.contains(r"./a\x1b]0;x\x07"), "{text}");
                }
            }
        }
    }
}
