//! The two ends of a connection, and a value for each.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

/// One end of a connection or session. It also names the direction in which that end sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Side {
    First,
    Second,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::First, Self::Second];

    /// Reads an index into the kernel's key.
    #[inline]
    pub fn from_index(index: impl Into<u32>) -> Self {
        if index.into() & 1 == 0 { Self::First } else { Self::Second }
    }

    #[inline]
    pub fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Sides<T>(pub [T; 2]);

impl<T> Sides<T> {
    pub fn from_fn(each: impl FnMut(Side) -> T) -> Self {
        Self(Side::BOTH.map(each))
    }

    /// `own` for this side, and `other` for the other.
    pub fn seen_from(side: Side, own: T, other: T) -> Self {
        Self(if side == Side::First { [own, other] } else { [other, own] })
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter()
    }
}

impl<T> Index<Side> for Sides<T> {
    type Output = T;

    #[inline]
    fn index(&self, side: Side) -> &T {
        &self.0[side as usize]
    }
}

impl<T> IndexMut<Side> for Sides<T> {
    #[inline]
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self.0[side as usize]
    }
}
