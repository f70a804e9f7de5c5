//! The lists in `docs/recipes.md`.

const PAGE: &str = include_str!("../../../docs/recipes.md");

pub struct Recipe {
    pub heading: &'static str,
    pub list: &'static str,
}

impl Recipe {
    /// One for each TOML block.
    pub fn all() -> impl Iterator<Item = Self> {
        PAGE.split("\n## ").flat_map(|section| {
            let heading = section.lines().next().unwrap();
            let blocks = section.split("```toml\n").skip(1);
            blocks.map(move |block| Self { heading, list: block.split_once("```").unwrap().0 })
        })
    }

    pub fn named(heading: &str) -> Self {
        Self::all().find(|recipe| recipe.heading == heading).unwrap()
    }
}
