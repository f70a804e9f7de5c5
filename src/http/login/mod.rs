//! Basic authentication against a file of bcrypt hashes.

mod attempt;
mod checker;
#[cfg(test)]
mod tests;
mod users;

pub(super) use checker::Logins;
pub(super) use users::Users;
