//! Text for people and for other programs.

pub(crate) mod json;
pub(crate) mod percent;
mod printable;

pub(crate) use printable::{Printable, is_unprintable};
