//! Reads target groups from YAML, one at a time. As in Prometheus, a scalar is its text as written.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::node::{Content, Fault, Node, check_size, not_a_list};
use crate::input::Problem;
use crate::master::config::limits::GROUPS_SIZE_LIMIT;

/// What a node counts for besides its text, so that empty ones are not free.
const NODE_BYTES: u64 = 8;
const MERGE_KEY: &str = "<<";

pub(super) fn read(
    text: &str,
    mut take: impl FnMut(&Node) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut reader = Reader {
        parser: Parser::new_from_str(text),
        line: 1,
        anchors: HashMap::new(),
        values: 0,
        aliased_bytes: 0,
    };
    let mut documents = 0;
    loop {
        match reader.next()? {
            Event::StreamEnd => return Ok(()),
            Event::StreamStart | Event::DocumentEnd => {}
            Event::DocumentStart(_) => documents += 1,
            Event::Scalar(text, style, ..) if is_null(&text, style) => {}
            _ if documents > 1 => {
                let cause = "a second document starts here, which Prometheus would not read";
                return Err(reader.fault(Problem::new(cause, "remove the `---` before it")));
            }
            Event::SequenceStart(..) => {
                while let Some(group) = reader.next_node(2)? {
                    take(&group.node)?;
                    reader.values = 0;
                }
            }
            _ => return Err(reader.fault(not_a_list())),
        }
    }
}

fn is_null(text: &str, style: ScalarStyle) -> bool {
    style == ScalarStyle::Plain && matches!(text, "" | "~" | "null" | "Null" | "NULL")
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    /// Of the last event.
    line: usize,
    anchors: HashMap<usize, Measured>,
    /// In the group so far.
    values: usize,
    /// What all aliases so far stand for.
    aliased_bytes: u64,
}

#[derive(Clone)]
struct Measured {
    node: Rc<Node>,
    size: Size,
}

/// With the aliases written out.
#[derive(Clone, Copy, Default)]
struct Size {
    bytes: u64,
    /// How many levels lie below.
    height: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<Event<'a>, Fault> {
        let Some(parsed) = self.parser.next_event() else { return Ok(Event::StreamEnd) };
        let (event, span) = parsed.map_err(|error| Fault {
            line: error.marker().line(),
            problem: Problem::without_remedy(error.info()),
        })?;
        self.line = span.start.line();
        Ok(event)
    }

    fn fault(&self, problem: Problem) -> Fault {
        Fault { line: self.line, problem }
    }

    /// `None` at the end of the list or map that it would be in.
    fn next_node(&mut self, depth: usize) -> Result<Option<Measured>, Fault> {
        let (event, line) = (self.next()?, self.line);
        self.values += 1;
        let (anchor, content, size) = match event {
            Event::Alias(anchor) => return self.resolve(anchor, depth).map(Some),
            Event::Scalar(text, style, anchor, _) if is_null(&text, style) => {
                (anchor, Content::Null, Size::default())
            }
            Event::Scalar(text, _, anchor, _) => {
                let size = Size { bytes: text.len() as u64, height: 0 };
                (anchor, Content::Text(text.into_owned()), size)
            }
            Event::SequenceStart(anchor, _) => {
                let (items, size) = self.children(depth)?;
                (anchor, Content::List(items), size)
            }
            Event::MappingStart(anchor, _) => {
                let (items, size) = self.children(depth)?;
                (anchor, Content::Map(pair_up(&items)?), size)
            }
            _ => return Ok(None),
        };
        let size = Size { bytes: size.bytes + NODE_BYTES, ..size };
        let measured = Measured { node: Rc::new(Node { line, content }), size };
        if anchor != 0 {
            self.anchors.insert(anchor, measured.clone());
        }
        Ok(Some(measured))
    }

    fn children(&mut self, depth: usize) -> Result<(Vec<Rc<Node>>, Size), Fault> {
        let (mut nodes, mut size) = (Vec::new(), Size::default());
        loop {
            check_size(depth + 1, self.values).map_err(|problem| self.fault(problem))?;
            let Some(child) = self.next_node(depth + 1)? else { return Ok((nodes, size)) };
            nodes.push(child.node);
            size.bytes += child.size.bytes;
            size.height = size.height.max(child.size.height + 1);
        }
    }

    fn resolve(&mut self, anchor: usize, depth: usize) -> Result<Measured, Fault> {
        let endless =
            || self.fault(Problem::without_remedy("this alias stands inside its own anchor"));
        let measured = self.anchors.get(&anchor).cloned().ok_or_else(endless)?;
        check_size(depth + measured.size.height, self.values)
            .map_err(|problem| self.fault(problem))?;
        self.aliased_bytes += measured.size.bytes;
        let mebibytes = GROUPS_SIZE_LIMIT.mebibytes;
        if self.aliased_bytes > mebibytes << 20 {
            let cause = format!("what the aliases stand for is over the limit of {mebibytes} MiB");
            return Err(self.fault(Problem::without_remedy(cause)));
        }
        Ok(measured)
    }
}

/// A map's own keys go before merged ones, and earlier merged ones before later.
fn pair_up(items: &[Rc<Node>]) -> Result<Vec<(String, Rc<Node>)>, Fault> {
    let (mut pairs, mut merged) = (Vec::new(), Vec::new());
    for [key, value] in items.as_chunks().0 {
        match (key.text("a key")?, &value.content) {
            (MERGE_KEY, Content::List(maps)) => merged.extend(maps),
            (MERGE_KEY, _) => merged.push(value),
            (key, _) => pairs.push((key.to_owned(), Rc::clone(value))),
        }
    }
    if !merged.is_empty() {
        let mut keys: HashSet<_> = pairs.iter().map(|(key, _)| key.clone()).collect();
        for map in merged {
            let inherited = map.map("what `<<` merges")?.iter();
            pairs.extend(inherited.filter(|(key, _)| keys.insert(key.clone())).cloned());
        }
    }
    Ok(pairs)
}
