//! The interactive display.

mod draw;
mod keys;
mod state;
mod terminal;

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use ratatui::backend::CrosstermBackend;
use ratatui::layout::Rect;
use ratatui::{TerminalOptions, Viewport};

pub use terminal::Terminal;

use super::output::HeldOutput;
use super::reading::Reading;
use super::{Display, Order};
use crate::record::Subject;
use crate::text::shell_words;
use draw::Canvas;
use keys::Key;
use state::State;
use terminal::{Event, Frames};

pub struct Screen<'a> {
    terminal: Terminal,
    /// It remembers the last frame, and sends only the differences. `None` if that frame is gone.
    renderer: Option<ratatui::Terminal<CrosstermBackend<Frames>>>,
    canvas: Canvas<'a>,
    state: State,
    /// Those that were typed after one that gave an order.
    keys: VecDeque<Key>,
    is_stale: bool,
}

impl<'a> Screen<'a> {
    pub fn new(terminal: Terminal, subject: &Subject, output: Option<&'a HeldOutput>) -> Self {
        let title = format!("{} {}", subject.pid, shell_words(subject.command()));
        let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let (canvas, state) = (Canvas { title, has_colour, output }, State::default());
        Self { terminal, renderer: None, canvas, state, keys: VecDeque::new(), is_stale: true }
    }

    fn draw(&mut self) -> Result<()> {
        let renderer = match &mut self.renderer {
            Some(renderer) => renderer,
            none => {
                self.terminal.clear();
                // With a fixed area, ratatui never asks the terminal anything, and so never waits for it.
                let (columns, rows) = self.terminal.size();
                let viewport = Viewport::Fixed(Rect::new(0, 0, columns, rows));
                let backend = CrosstermBackend::new(Frames::default());
                none.insert(ratatui::Terminal::with_options(backend, TerminalOptions { viewport })?)
            }
        };
        renderer
            .draw(|frame| self.canvas.draw(&mut self.state, frame.area(), frame.buffer_mut()))?;
        Ok(())
    }
}

impl Display for Screen<'_> {
    fn attend(&mut self, limit: Duration) -> Result<Option<Order>> {
        while let Some(key) = self.keys.pop_front() {
            self.is_stale = true;
            self.renderer.take_if(|_| key == Key::Redraw);
            if let Some(order) = self.state.press(key) {
                return Ok(Some(order));
            }
        }
        if self.terminal.take() {
            self.renderer = None;
        }
        if std::mem::take(&mut self.is_stale) || self.renderer.is_none() {
            self.draw()?;
        }
        match self.terminal.wait(limit) {
            Some(Event::Input(bytes)) => self.keys.extend(keys::parse(&bytes)),
            Some(Event::Disturbed) => self.renderer = None,
            Some(Event::HungUp) => return Ok(Some(Order::Quit)),
            None => {}
        }
        Ok(None)
    }

    fn show(&mut self, reading: Result<Reading>) {
        self.is_stale = true;
        match reading {
            Ok(reading) => self.state.show(reading),
            Err(error) => self.state.failure = Some(format!("{error:#}")),
        }
    }

    fn saved(&mut self, outcome: String) {
        (self.state.is_saving, self.state.notice, self.is_stale) = (false, Some(outcome), true);
    }
}
