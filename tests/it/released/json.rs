//! Compares JSON with the released shape, in which `"<number>"` and `"<string>"` stand for any.

use serde_json::Value;

/// Objects may have gained keys, and arrays items at their end.
#[track_caller]
pub fn expect(what: &str, released: &Value, today: &str) {
    let parsed =
        serde_json::from_str(today).unwrap_or_else(|error| panic!("{what}: {error} in {today}"));
    let differences = differences("", released, Some(&parsed));
    assert!(differences.is_empty(), "{what} gave {today}\n{}", differences.join("\n"));
}

fn differences(path: &str, released: &Value, today: Option<&Value>) -> Vec<String> {
    let Some(today) = today else { return vec![format!("{path} is gone")] };
    match (released, today) {
        (Value::Object(released), Value::Object(today)) => released
            .iter()
            .flat_map(|(key, value)| differences(&format!("{path}/{key}"), value, today.get(key)))
            .collect(),
        (Value::Array(released), Value::Array(today)) => released
            .iter()
            .enumerate()
            .flat_map(|(at, item)| differences(&format!("{path}/{at}"), item, today.get(at)))
            .collect(),
        (_, Value::Number(_)) if released == "<number>" => Vec::new(),
        (_, Value::String(_)) if released == "<string>" => Vec::new(),
        _ if released == today => Vec::new(),
        _ => vec![format!("{path} was {released}, and is {today}")],
    }
}
