//! The words that sections share.

use std::fmt;
use std::marker::PhantomData;

use super::primitives::sync::atomic::AtomicU64;

/// A value that fits in a [`Cell`]. Link larger structures by their indexes.
pub trait Word: Copy {
    fn to_bits(self) -> u64;
    /// Is given only what `to_bits` has returned.
    fn from_bits(bits: u64) -> Self;
}

macro_rules! words {
    ($($type:ty: |$value:ident| $to:expr, |$bits:ident| $from:expr;)*) => {$(
        impl Word for $type {
            #[inline]
            fn to_bits(self) -> u64 {
                let $value = self;
                $to
            }

            #[inline]
            fn from_bits($bits: u64) -> Self {
                $from
            }
        }
    )*};
    ($($type:ty),*) => { words! { $($type: |value| value as u64, |bits| bits as $type;)* } };
}

words!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize);
words! {
    bool: |value| value.into(), |bits| bits != 0;
    f32: |value| value.to_bits().into(), |bits| f32::from_bits(bits as u32);
    f64: |value| value.to_bits(), |bits| f64::from_bits(bits);
    Option<u32>: |value| value.map_or(u64::MAX, u64::from), |bits| bits.try_into().ok();
}

pub struct Slot {
    /// Twice the clock value of the last transaction that wrote the cell, plus one while a
    /// transaction is writing it.
    pub stamp: AtomicU64,
    pub bits: AtomicU64,
    /// The number of its lock.
    pub owner: u64,
}

/// A value that only the sections of [its lock](super::Lock::cell) can reach.
pub struct Cell<T> {
    pub(super) slot: Slot,
    value: PhantomData<T>,
}

impl<T: Word> Cell<T> {
    pub(super) fn new(owner: u64, value: T) -> Self {
        let slot = Slot { stamp: AtomicU64::new(0), bits: AtomicU64::new(value.to_bits()), owner };
        Self { slot, value: PhantomData }
    }

    pub fn into_inner(self) -> T {
        T::from_bits(self.slot.bits.into_inner())
    }
}

impl<T> fmt::Debug for Cell<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_struct("Cell").finish_non_exhaustive()
    }
}
