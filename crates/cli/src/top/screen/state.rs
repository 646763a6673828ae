//! What the screen is showing, and how keys and new readings change that.

use super::keys::Key;
use crate::top::reading::{Lock, Reading};
use crate::top::{Order, trends};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum View {
    #[default]
    Locks,
    Stacks,
    Warnings,
    Output,
}

#[derive(Default)]
pub struct State {
    pub view: View,
    pub reading: Option<Reading>,
    /// Why the latest refresh gave no reading.
    pub failure: Option<String>,
    /// The lock that the user has chosen. Until then, the selection is the worst lock.
    chosen: Option<trends::Key>,
    /// The first line of a view of text that is on the screen. Drawing keeps it within bounds.
    pub scroll: usize,
    /// Whether that view stays at its end as it grows.
    pub follows_end: bool,
    /// The first lock that is on the screen.
    pub first_lock: usize,
    /// How many locks or lines fitted when the screen was last drawn.
    pub page: usize,
    pub is_paused: bool,
    /// The latest reading, while an earlier one is kept on the screen.
    unshown: Option<Reading>,
    /// Replaces the list of keys until the next key.
    pub notice: Option<String>,
    pub is_saving: bool,
}

impl State {
    pub fn locks(&self) -> &[Lock] {
        self.reading.as_ref().map_or(&[], |reading| &reading.locks)
    }

    /// The index of the selected lock. A view of stacks stays with its lock even when that has left the list.
    pub fn selected(&self) -> Option<usize> {
        let chosen = self.locks().iter().position(|lock| Some(lock.key) == self.chosen);
        chosen.or((self.view != View::Stacks && !self.locks().is_empty()).then_some(0))
    }

    pub fn show(&mut self, reading: Reading) {
        self.failure = None;
        *if self.is_paused { &mut self.unshown } else { &mut self.reading } = Some(reading);
    }

    pub fn press(&mut self, key: Key) -> Option<Order> {
        if !self.is_saving {
            self.notice = None;
        }
        let page = self.page.max(1) as isize;
        match key {
            Key::Up => self.step(-1),
            Key::Down => self.step(1),
            Key::PageUp => self.step(-page),
            Key::PageDown => self.step(page),
            Key::First => self.step(isize::MIN),
            Key::Last => self.step(isize::MAX),
            Key::Open if self.view == View::Locks && !self.locks().is_empty() => {
                self.step(0);
                self.open(View::Stacks);
            }
            Key::Back => self.view = View::Locks,
            Key::Warnings => self.open(View::Warnings),
            Key::Output => self.open(View::Output),
            Key::Pause => {
                self.is_paused = !self.is_paused;
                self.reading = self.unshown.take().or(self.reading.take());
            }
            Key::Save if !self.is_saving => {
                (self.is_saving, self.notice) = (true, Some("Saving the profile…".into()));
                return Some(Order::Save);
            }
            Key::Quit => return Some(Order::Quit),
            Key::Open | Key::Save | Key::Redraw => {}
        }
        None
    }

    /// The key that opens a view also closes it.
    fn open(&mut self, view: View) {
        self.view = if self.view == view { View::Locks } else { view };
        (self.scroll, self.follows_end) = (0, view == View::Output);
    }

    fn step(&mut self, by: isize) {
        if self.view != View::Locks {
            (self.scroll, self.follows_end) = (self.scroll.saturating_add_signed(by), false);
        } else if let Some(index) = self.selected() {
            let index = index.saturating_add_signed(by).min(self.locks().len() - 1);
            self.chosen = Some(self.locks()[index].key);
        }
    }
}

#[cfg(test)]
pub fn reading_of(keys: &[trends::Key]) -> Reading {
    let lock = |&key| Lock { key, name: format!("lock_{key}"), wait_ns: 1, ..Lock::default() };
    Reading {
        period: crate::top::reading::Period::Window { elapsed_ns: 0, causes_ns: 0 },
        duration_ns: 0,
        threads: 2,
        is_sampled: false,
        headline: "Lock contention cost a great deal.".into(),
        division_of_time: None,
        deadlock: None,
        locks: keys.iter().map(lock).collect(),
        unlisted: 0,
        other_waits: Vec::new(),
        advice: None,
        slowed_to: None,
        warnings: vec!["a \x1b[2J warning".into(); 3],
    }
}

#[test]
fn the_selection_stays_on_its_lock_and_a_pause_holds_the_reading() {
    let mut state = State::default();
    state.show(reading_of(&[1, 2, 3]));
    state.press(Key::Down);
    state.show(reading_of(&[3, 1, 2]));
    assert_eq!(state.selected(), Some(2));

    [Key::Open, Key::Pause].into_iter().for_each(|key| _ = state.press(key));
    state.show(reading_of(&[3]));
    assert_eq!(state.selected(), Some(2));
    state.press(Key::Pause);
    assert_eq!(state.selected(), None);
    state.press(Key::Back);
    assert_eq!(state.selected(), Some(0));
}
