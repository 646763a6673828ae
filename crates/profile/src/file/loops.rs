//! The loops in the program's machine code.

use prost::Message;

/// A loop comes before the loops that are inside it. A recording in which no loop was found has one
/// entry without frames, which tells it from a recording in which none was looked for.
#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct Loop {
    /// The instruction by which it is entered, as the module's file gives it.
    #[prost(uint64, tag = "1")]
    pub address: u64,
    #[prost(uint32, optional, tag = "2")]
    pub file: Option<u32>,
    /// Zero if unknown.
    #[prost(uint32, tag = "3")]
    pub line: u32,
    /// The frames that are in it, or in a loop inside it. Of the frames that one address yields, this
    /// has only that of the function in which the loop is written.
    #[prost(uint32, repeated, tag = "4")]
    pub frames: Vec<u32>,
}

impl super::Profile {
    pub(super) fn check_loops(&self) -> Result<(), &'static str> {
        let is_whole = |one: &Loop| {
            one.file.is_none_or(|file| (file as usize) < self.files.len())
                && one.frames.iter().all(|&frame| (frame as usize) < self.frames.len())
        };
        if self.loops.iter().all(is_whole) {
            Ok(())
        } else {
            Err("a loop lacks its file or frames")
        }
    }
}
