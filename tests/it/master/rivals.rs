//! Two agents that dial in under one name.

use crate::support::*;

const WARNING: &str = "two devices seem to dial in as ";

#[test]
fn rivals_are_named_in_a_warning_and_a_restarted_agent_is_not() {
    let site = Site::new();
    site.write("key", "letmein");
    let master = site
        .master("[iot]\nlisten = '127.0.0.1:0'\n[[device]]\nname = 'pump-1'\niot-key-file = 'key'");
    let address = master.process.logged("listening for IoT Protocol on ");
    let dial = || {
        site.agent(&format!("pump-station --iot {address} --iot-device pump-1 --iot-key-file key"))
    };
    for _ in 0..4 {
        let agent = dial();
        master.until("up", 1);
        drop(agent);
        master.until("up", 0);
    }
    assert!(!master.process.log().contains(WARNING));

    let _rivals = [dial(), dial()];
    master.process.logged(WARNING);
    let log = master.process.log();
    let line = log.lines().find(|line| line.contains(WARNING)).unwrap();
    let peers: Vec<_> = line.split(' ').filter(|word| word.starts_with("127.0.0.1:")).collect();
    assert!(line.contains("pump-1") && peers.len() == 2 && peers[0] != peers[1], "{line}");
}
