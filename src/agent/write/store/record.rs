//! Whether a stored value still means the same for its entry.

use super::format::Record;
use crate::list::{Binding, Entry, Scaling};
use crate::text::Printable;
use crate::wire::{Decimal, Value};

/// Ends the name of a value that went through a scaled sink. Without it, the sink got the value as it is.
const SCALED: &str = "&scaled";

impl Record {
    pub(in crate::agent::write) fn new(
        entry: &Entry,
        binding: &Binding,
        value: &Value<'_>,
    ) -> Self {
        let name = stored_name(entry) + sink_scaling(binding).map_or("", |_| SCALED);
        Self { name, ty: entry.ty(), text: value.to_string() }
    }

    /// The value with which the entry's sink gets what it got before.
    pub(super) fn value_for(
        self,
        entry: &Entry,
        binding: &Binding,
    ) -> Result<Value<'static>, String> {
        let Self { name, ty, text } = self;
        let shown = Printable(&text);
        let (plain_name, was_scaled) =
            name.strip_suffix(SCALED).map_or((&*name, false), |name| (name, true));
        if (plain_name, ty) != (&stored_name(entry), entry.ty()) {
            return Err(format!("`{shown}` was stored for the {ty} `{plain_name}`"));
        }
        let meant = match (was_scaled, sink_scaling(binding)) {
            (false, Some(scaling)) => Decimal::parse(text.as_bytes())
                .ok()
                .and_then(|raw| scaling.apply(raw))
                .map(Decimal::plain),
            (true, None) if binding.sink.is_some() => None,
            _ => Some(text.clone()),
        };
        let meant =
            meant.ok_or_else(|| format!("`{shown}` was stored for a sink with another scale"))?;
        entry
            .parse(meant.as_bytes())
            .map_err(|misfit| format!("`{}` does not fit: {misfit}", Printable(&meant)))
    }
}

fn sink_scaling(binding: &Binding) -> Option<Scaling> {
    binding.sink.as_ref()?.scaling.filter(|&scaling| scaling != Scaling::NONE)
}

/// With its labels, as in `relay&label.line=2`, which has no character that the format reserves.
fn stored_name(entry: &Entry) -> String {
    let mut name = form_urlencoded::Serializer::for_suffix(entry.name().to_owned(), 0);
    name.extend_pairs(entry.labels.pairs().map(|(label, value)| (format!("label.{label}"), value)))
        .finish()
}
