//! A fleet is upgraded one end at a time, so this build and the released one must work together.

use crate::released::deployment::Deployment;
use crate::support::BINARY;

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
