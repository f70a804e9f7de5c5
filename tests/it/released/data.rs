//! The files in `data/`.

use crate::support::{Site, shipped};

const DIRECTORY: &str = "tests/it/released/data";

pub fn text(name: &str) -> String {
    std::fs::read_to_string(shipped(DIRECTORY).join(name)).unwrap()
}

/// Without comments and empty lines.
pub fn lines(name: &str) -> Vec<String> {
    let text = text(name);
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let lines: Vec<_> = lines.map(str::to_owned).collect();
    assert!(!lines.is_empty(), "{name} is empty");
    lines
}

/// A site with a copy of each file.
pub fn site(binary: &str) -> Site {
    let site = Site::with_binary(binary);
    for file in std::fs::read_dir(shipped(DIRECTORY)).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        site.write(&name, text(&name));
    }
    site
}
