//! The commands, with their flags, aliases and variables.

use clap::{Arg, ArgAction, Command};

use super::data;

/// Each name by which `argument` can be given. A positional one is named by its place.
fn names(argument: &Arg) -> Vec<String> {
    let longs =
        argument.get_long().into_iter().chain(argument.get_all_aliases().unwrap_or_default());
    let shorts = argument
        .get_short()
        .into_iter()
        .chain(argument.get_all_short_aliases().unwrap_or_default());
    let place = argument.get_index().map(|place| format!("<{place}>"));
    longs
        .map(|long| format!("--{long}"))
        .chain(shorts.map(|short| format!("-{short}")))
        .chain(place)
        .collect()
}

/// What a user can rely on, in the words of `commands.txt`.
fn promises(argument: &Arg) -> Vec<String> {
    let takes_value = argument.get_action().takes_values();
    let mut words = names(argument);
    words.push(if takes_value { "value" } else { "switch" }.to_owned());
    words.extend((!argument.is_required_set()).then(|| "optional".to_owned()));
    words.extend(matches!(argument.get_action(), ArgAction::Append).then(|| "repeats".to_owned()));
    words.extend(argument.get_value_delimiter().map(|delimiter| format!("split={delimiter}")));
    words.extend(argument.get_env().map(|variable| format!("env={}", variable.display())));
    if takes_value {
        let defaults = argument.get_default_values().iter();
        words.extend(defaults.map(|value| format!("default={}", value.display())));
        let choices = argument.get_possible_values();
        words.extend(choices.iter().map(|choice| format!("choice={}", choice.get_name())));
    }
    words
}

fn definition() -> Command {
    let mut definition = marathontp::cli::command();
    definition.build();
    definition
}

fn command<'a>(definition: &'a Command, name: &str) -> Option<&'a Command> {
    if name == definition.get_name() { Some(definition) } else { definition.find_subcommand(name) }
}

#[test]
fn each_argument_keeps_its_names_variable_default_and_choices() {
    let (definition, mut broken) = (definition(), Vec::new());
    for line in data::lines("commands.txt") {
        let words: Vec<_> = line.split(' ').map(str::to_owned).collect();
        let [name, released @ ..] = &words[..] else { continue };
        let mut arguments = command(&definition, name).into_iter().flat_map(Command::get_arguments);
        let today = arguments.find(|argument| names(argument).contains(&released[0]));
        let today = today.map(promises).unwrap_or_default();
        let lost = released.iter().filter(|word| !today.contains(word));
        broken.extend(lost.map(|word| format!("`{name} {}` has lost `{word}`", released[0])));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn no_released_command_requires_a_new_argument() {
    let (definition, released) = (definition(), data::lines("commands.txt"));
    let is_listed = |start: String| released.iter().any(|line| line.starts_with(&start));
    for command in definition.get_subcommands() {
        let name = command.get_name();
        for argument in command.get_arguments().filter(|argument| argument.is_required_set()) {
            let is_old =
                names(argument).iter().any(|spelled| is_listed(format!("{name} {spelled} ")));
            assert!(is_old || !is_listed(format!("{name} ")), "`{name}` now requires {argument}");
        }
    }
}
