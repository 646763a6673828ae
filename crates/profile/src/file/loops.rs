//! The loops in the program's machine code.

use prost::Message;

#[derive(Clone, PartialEq, Message)]
#[non_exhaustive]
pub struct Loop {}

impl super::Profile {
    pub(super) fn check_loops(&self) -> Result<(), &'static str> {
        Ok(())
    }
}
