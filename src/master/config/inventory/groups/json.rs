//! Reads target groups from JSON, one at a time.

use std::fmt;
use std::rc::Rc;

use serde::Deserializer;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::node::{Content, Fault, Node, check_size, not_a_list};
use crate::input::Problem;

pub(super) fn read(text: &str, take: impl FnMut(&Node) -> Result<(), Fault>) -> Result<(), Fault> {
    match text.trim() {
        // How a service in Go writes a list with nothing in it.
        "null" => return Ok(()),
        whole if !whole.starts_with('[') => return Err(Fault { line: 1, problem: not_a_list() }),
        _ => {}
    }
    let (mut parser, mut fault) = (serde_json::Deserializer::from_str(text), None);
    let parsed = parser.deserialize_seq(Groups { text, take, fault: &mut fault });
    parsed.and_then(|()| parser.end()).map_err(|error| {
        fault.unwrap_or_else(|| Fault {
            line: error.line(),
            problem: Problem::without_remedy(error),
        })
    })
}

struct Groups<'a, Take> {
    text: &'a str,
    take: Take,
    /// A deserializer's error holds only text.
    fault: &'a mut Option<Fault>,
}

impl<'de, Take: FnMut(&Node) -> Result<(), Fault>> Visitor<'de> for Groups<'_, Take> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut groups: A) -> Result<(), A::Error> {
        let (mut line, mut counted_to) = (1, 0);
        while let Some(group) = groups.next_element::<&RawValue>()? {
            let start = group.get().as_ptr().addr() - self.text.as_ptr().addr();
            line += self.text[counted_to..start].matches('\n').count();
            counted_to = start;
            let node = NodeSeed { line, depth: 2, values: &mut 0 }.deserialize(group);
            let node = node.map_err(|error| Fault { line, problem: without_position(&error) });
            if let Err(fault) = node.and_then(|node| (self.take)(&node)) {
                *self.fault = Some(fault);
                return Err(de::Error::custom("a group is bad"));
            }
        }
        Ok(())
    }
}

/// The position would count from the group's start.
fn without_position(error: &serde_json::Error) -> Problem {
    let message = error.to_string();
    Problem::without_remedy(message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause))
}

struct NodeSeed<'a> {
    line: usize,
    depth: usize,
    values: &'a mut usize,
}

impl NodeSeed<'_> {
    fn child(&mut self) -> NodeSeed<'_> {
        NodeSeed { line: self.line, depth: self.depth + 1, values: self.values }
    }
}

impl<'de> DeserializeSeed<'de> for NodeSeed<'_> {
    type Value = Rc<Node>;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Rc<Node>, D::Error> {
        *self.values += 1;
        check_size(self.depth, *self.values).map_err(de::Error::custom)?;
        Ok(Rc::new(Node { line: self.line, content: parser.deserialize_any(self)? }))
    }
}

impl<'de> Visitor<'de> for NodeSeed<'_> {
    type Value = Content;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Content, E> {
        Ok(Content::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Content, E> {
        Ok(Content::Text(text.to_owned()))
    }

    fn visit_bool<E>(self, _: bool) -> Result<Content, E> {
        Ok(Content::Unquoted)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Content, E> {
        Ok(Content::Unquoted)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Content, E> {
        Ok(Content::Unquoted)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Content, E> {
        Ok(Content::Unquoted)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Content, A::Error> {
        let items = std::iter::from_fn(|| list.next_element_seed(self.child()).transpose());
        items.collect::<Result<_, _>>().map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Content, A::Error> {
        let mut pairs = Vec::new();
        while let Some(key) = map.next_key()? {
            pairs.push((key, map.next_value_seed(self.child())?));
        }
        Ok(Content::Map(pairs))
    }
}
