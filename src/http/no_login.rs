//! Stub for the `login` module in builds without the `https` feature. No users can be loaded.

use std::path::Path;

use super::{Request, Response};
use crate::input::FileError;

#[derive(Clone)]
pub(super) enum Users {}

impl Users {
    pub(super) fn read(path: &Path) -> Result<Self, FileError> {
        Err(FileError::new(path, "this build has no logins"))
    }
}

#[derive(Default)]
pub(super) struct Logins {}

impl Logins {
    pub(super) async fn refusal(&self, users: &Users, _: &Request) -> Option<Response> {
        match *users {}
    }
}
