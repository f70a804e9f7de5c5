//! One target group as JSON or YAML has it, before any check.

use std::rc::Rc;

use crate::input::Problem;
use crate::master::config::limits::{MAX_DEPTH, MAX_VALUES};

pub(super) struct Node {
    /// From 1. In JSON it is that of the group.
    pub(super) line: usize,
    pub(super) content: Content,
}

/// Nodes are shared, since an alias may stand for one.
pub(super) enum Content {
    Null,
    Text(String),
    /// A number or a boolean of JSON's.
    Unquoted,
    List(Vec<Rc<Node>>),
    Map(Vec<(String, Rc<Node>)>),
}

pub(super) struct Fault {
    pub(super) line: usize,
    pub(super) problem: Problem,
}

pub(super) fn not_a_list() -> Problem {
    Problem::new(
        "this is no list of target groups",
        "write it as in [{\"targets\": [\"192.0.2.7\"]}]",
    )
}

/// `depth` counts the list of groups as 1, and `values` those of the group so far.
pub(super) fn check_size(depth: usize, values: usize) -> Result<(), Problem> {
    let cause = match (depth > MAX_DEPTH, values > MAX_VALUES) {
        (true, _) => format!("the nesting is over the limit of {MAX_DEPTH} levels"),
        (_, true) => format!("a group is over the limit of {MAX_VALUES} values"),
        _ => return Ok(()),
    };
    Err(Problem::without_remedy(cause))
}

impl Node {
    pub(super) fn fault(&self, problem: Problem) -> Fault {
        Fault { line: self.line, problem }
    }

    /// Without the spaces around it. Here and below, null stands for an empty one.
    pub(super) fn text(&self, what: &str) -> Result<&str, Fault> {
        match &self.content {
            Content::Text(text) => Ok(text.trim()),
            Content::Null => Ok(""),
            _ => Err(self.fault(Problem::new(format!("{what} is not text"), "put it in quotes"))),
        }
    }

    pub(super) fn list(&self, what: &str) -> Result<&[Rc<Self>], Fault> {
        match &self.content {
            Content::List(items) => Ok(items),
            Content::Null => Ok(&[]),
            _ => Err(self.fault(Problem::new(
                format!("{what} is no list"),
                "write it as in [\"a\", \"b\"]",
            ))),
        }
    }

    pub(super) fn map(&self, what: &str) -> Result<&[(String, Rc<Self>)], Fault> {
        match &self.content {
            Content::Map(pairs) => Ok(pairs),
            Content::Null => Ok(&[]),
            _ => Err(self
                .fault(Problem::new(format!("{what} is no map"), "write it as in {\"key\": …}"))),
        }
    }
}
