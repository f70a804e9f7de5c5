//! A fleet is upgraded one end at a time, so this build and the released one must work together.

use std::collections::BTreeSet;

use crate::released::deployment::Deployment;
use crate::support::{Agent, BINARY, Site};

/// Those that need no hardware.
const LISTS: [&str; 2] = ["linux-host", "pump-station"];

fn released_binary() -> String {
    std::env::var("MARATHONTP_RELEASED_BINARY")
        .expect("set MARATHONTP_RELEASED_BINARY to the path that .ci/build-release prints")
}

fn polls_reads_writes_and_dials_in(deployment: &Deployment) {
    deployment.check_series();
    deployment.check_routes();
    deployment.check_tools();
}

#[test]
#[ignore = "needs the released binary"]
fn the_released_master_and_tools_work_with_our_agents() {
    polls_reads_writes_and_dials_in(&Deployment::start(&released_binary(), BINARY));
}

#[test]
#[ignore = "needs the released binary"]
fn our_master_and_tools_work_with_released_agents() {
    polls_reads_writes_and_dials_in(&Deployment::start(BINARY, &released_binary()));
}

/// The series without text in them, once no built-in list has an entry error or a mismatch.
fn series_of_built_in_lists(master: &str, agent: &str) -> BTreeSet<String> {
    let (master_site, agent_site) = (Site::with_binary(master), Site::with_binary(agent));
    let agents = LISTS.map(|list| agent_site.agent(list));
    let table = |(list, agent): (&&str, &Agent)| {
        format!("[[device]]\nname = '{list}'\naddress = '{}'\nlist = '{list}'\n", agent.address)
    };
    let devices: String = LISTS.iter().zip(&agents).map(table).collect();
    let master = master_site.master(&format!("[defaults]\ninterval = '200ms'\n{devices}"));
    let scrape = master.until_that("all up, with no entry error", |scrape| {
        scrape.values("up") == [1.0; LISTS.len()] && scrape.sum("entry_error").is_none()
    });
    assert_eq!(scrape.sum("list_mismatch").unwrap_or(0.0), 0.0);
    let of_devices = scrape.0.lines().filter(|line| line.contains("{device="));
    of_devices
        .filter_map(|line| Some(line.split_once('}')?.0.to_owned()))
        .filter(|series| !series.contains("_info{"))
        .collect()
}

#[test]
#[ignore = "needs the released binary"]
fn the_built_in_lists_keep_their_series_whichever_end_is_upgraded() {
    let released = released_binary();
    let before = series_of_built_in_lists(&released, &released);
    assert_eq!(series_of_built_in_lists(BINARY, &released), before);
    assert_eq!(series_of_built_in_lists(&released, BINARY), before);
    assert!(series_of_built_in_lists(BINARY, BINARY).is_superset(&before));
}
