//! Text for people and for other programs.

pub(crate) mod json;
mod printable;

pub(crate) use printable::{Printable, is_unprintable};
