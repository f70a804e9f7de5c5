use super::*;
use crate::list::Entry;
use crate::testing::list_of;
use crate::wire::Index;

const TEXT: &str = "identifier=test;\
    index=100&name=level&type=Si&unit=meters&description=a%3Ab%3B+%7B%C3%A9%7D&access=read-write&min=0&max=2.5&label.tank=a%26b;\
    index=101&name=pump&type=Sh&optional=1&topic=7&encoding=le&state.-1=failed&state.2=on;\
    index=102&name=sent&type=Lo&kind=counter&label.link=eth0;\
    index=104&label.link=eth1;";

#[test]
fn a_catalog_has_the_schema_of_each_entry_and_row_and_nothing_else() {
    let list = list_of(&[
        (
            "level",
            "single",
            "unit = 'meters'\ndescription = 'a:b; {é}'\naccess = 'read-write'\nmin = 0\nmax = 2.5\nlabels.tank = 'a&b'\nsink.file = 'secret'",
        ),
        (
            "pump",
            "short",
            "optional = true\ntopic = 7\nencoding = 'le'\nstates = { 2 = 'on', -1 = 'failed' }",
        ),
        ("sent", "long", "kind = 'counter'\nrows = 9\nsource.file = 'secret/{link}'"),
    ]);
    let (_, template, _) = list.templates().next().unwrap();
    let rows = [(102, "eth0"), (104, "eth1")]
        .map(|(index, link)| template.row(Index(index), &[("link", link)].into_iter().collect()));
    assert_eq!(Catalog::new(&list, &rows).text, TEXT);

    let served: Vec<Entry> = list.entries().iter().chain(&rows).cloned().collect();
    assert_eq!(decode(TEXT.as_bytes(), usize::MAX).unwrap().0.entries(), served);
    assert_eq!(
        write_guard(&served[0], &crate::wire::Value::Byte(200)),
        "name=level&unit=meters&label.tank=a%26b"
    );
}

#[test]
fn a_bad_or_large_catalog_is_refused_with_its_cause() {
    let refusal = |text: &str, limits| decode(text.as_bytes(), limits).unwrap_err().to_string();
    for (old, new, cause) in [
        ("eth1;", "eth1", "no end"),
        ("eth1", "eth0", "same name and labels"),
        ("eth1", "%0A", "a label has a bad name or value"),
        ("label.tank", "label.__name__", "a label has a bad name or value"),
        ("104", "102", "not above the last"),
        ("104", "65535", "reserved"),
        ("name=level", "name=a+b", "cannot be part of a series"),
        ("type=Si", "type=Nil", "type is missing or unknown"),
        ("topic=7", "topic=64", "topic is out of range"),
        ("max=2.5", "max=2.5&max=3", "a key stands twice"),
        ("state.2=on", "state.2=failed", "a state is empty or stands twice"),
    ] {
        assert!(refusal(&TEXT.replace(old, new), usize::MAX).contains(cause), "{new}");
    }
    let labels: String = (0..16).map(|number| format!("&label.n{number}=a")).collect();
    assert!(
        refusal(&TEXT.replace("eth1", &format!("eth1{labels}")), usize::MAX).contains("too many")
    );
    // Four entries and two states, and a row that repeats the record before it.
    let size =
        TEXT.len() + 6 * 200 + "index=102&name=sent&type=Lo&kind=counter&label.link=eth0".len();
    assert_eq!(decode(TEXT.as_bytes(), size).unwrap().1, size);
    assert!(refusal(TEXT, size - 1).ends_with("bytes"));
    assert!(decode(TEXT.replace("min=0", "later=1").as_bytes(), usize::MAX).is_ok());
}
