//! The lists that are shipped or shown in the manual, on samples in their tools' formats.

mod built_in;
mod recipes;
