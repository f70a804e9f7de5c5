//! The status page's files, which the binary carries.

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

#[derive(Clone, Copy)]
pub(super) struct File {
    path: &'static str,
    pub(super) content_type: &'static str,
    pub(super) text: &'static str,
}

macro_rules! embedded {
    ($name:literal, $content_type:expr) => {
        File { path: concat!("/", $name), content_type: $content_type, text: include_str!($name) }
    };
}

const FILES: &[File] = &[
    File { path: "/", ..embedded!("index.html", HTML) },
    embedded!("page.css", CSS),
    embedded!("api.js", JAVASCRIPT),
    embedded!("condition.js", JAVASCRIPT),
    embedded!("device.js", JAVASCRIPT),
    embedded!("dom.js", JAVASCRIPT),
    embedded!("fleet-controls.js", JAVASCRIPT),
    embedded!("fleet-table.js", JAVASCRIPT),
    embedded!("fleet.js", JAVASCRIPT),
    embedded!("format.js", JAVASCRIPT),
    embedded!("history.js", JAVASCRIPT),
    embedded!("numbers.js", JAVASCRIPT),
    embedded!("page.js", JAVASCRIPT),
    embedded!("plot.js", JAVASCRIPT),
    embedded!("rate.js", JAVASCRIPT),
    embedded!("units.js", JAVASCRIPT),
    embedded!("values.js", JAVASCRIPT),
    embedded!("view.js", JAVASCRIPT),
    embedded!("write-control.js", JAVASCRIPT),
    embedded!("write-dialog.js", JAVASCRIPT),
    embedded!("write.js", JAVASCRIPT),
];

pub(super) fn file_at(path: &str) -> Option<File> {
    FILES.iter().copied().find(|file| file.path == path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_module_that_is_imported_is_served() {
        let lines = FILES.iter().flat_map(|file| file.text.lines());
        let imports: Vec<_> = lines.filter(|line| line.starts_with("import ")).collect();
        assert!(!imports.is_empty());
        for line in imports {
            let path = line.split_once("from \".").and_then(|(_, path)| path.strip_suffix("\";"));
            assert!(path.and_then(file_at).is_some(), "{line}");
        }
    }
}
