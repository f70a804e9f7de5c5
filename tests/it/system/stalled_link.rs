//! A link that drops all packets while a write is on its way.

use crate::support::*;

#[test]
#[ignore = "needs root and nftables"]
fn a_write_that_was_reported_as_unconfirmed_is_not_delivered_when_the_link_comes_back() {
    let (site, host) = (Site::new(), Host::new());
    site.write("key", "s3cret").write("token", "letmein");
    host.enter(|| {
        let master = site.master(
            "write-token-file = 'token'\n[iot]\nlisten = '127.0.0.1:9386'\n\
             [[device]]\nname = 'pump'\nlist = 'pump-station'\niot-key-file = 'key'",
        );
        let agent = site.agent(
            "pump-station --iot 127.0.0.1:9386 --iot-device pump --iot-key-file key --keep-alive 1s",
        );
        master.until("level_setpoint_meters", 4.5);
        let rules = "chain in { type filter hook input priority 0; tcp sport 9386 drop; }";
        site.write("rules", format!("table inet stall {{ {rules}\n}}\n")).run("nft -f rules").ok();
        site.write_via(&master, "pump level_setpoint=2").fails(1, &["not confirmed"]);

        site.run("nft delete table inet stall").ok();
        // Whatever the old connection still held would go before this.
        until("a later write", || (site.write_via(&master, "pump enabled=true").status == Some(0)).then_some(()));
        assert_eq!(agent.read(110), "0:Si:4.5");
    });
}
