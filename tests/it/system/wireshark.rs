use crate::support::*;

#[test]
#[ignore = "needs root and tshark"]
fn the_dissector_reads_a_capture_of_our_own_traffic() {
    let site = Site::new();
    site.write("key", "a key").write(
        "dissector.lua",
        std::fs::read(shipped("contrib/wireshark/marathontp.lua")).unwrap(),
    );
    Host::new().enter(|| {
        let _agents = [
            site.agent("pump-station --listen 127.0.0.1"),
            site.agent("pump-station --listen 127.0.0.1:7777 --xtea-key-file key"),
        ];
        let capture = site.spawn("dumpcap -q -i lo -f udp -c 12 -w traffic.pcapng");
        capture.logged("File: ");
        for command in [
            "write 127.0.0.1 112=café 5=1",
            "read 127.0.0.1 112 5 --framing angle",
            "read 127.0.0.1:50000 tank_level --protocol 1.1",
            "read 127.0.0.1:7777 100 101 102 103 104 --protocol 1.1 --xtea-key-file key",
        ] {
            site.run(&format!("marathontp {command} --timeout 1m"));
        }
        let caller = Caller::new("127.0.0.1", "127.0.0.1:50000".parse().unwrap());
        ["{1.1:R:1:1:0}xx", "{1.0:R:1:2:100}\r\n", "{1.0:R:1:1:", "hello"]
            .into_iter()
            .for_each(|packet| caller.send(packet));
        capture.finish().ok();
    });

    let columns = "version direction command index name code type value bad_crc malformed";
    let columns: String =
        columns.split(' ').map(|field| format!(" -e marathontp.{field}")).collect();
    let show = |arguments: &str| {
        site.run(&format!("tshark -X lua_script:dissector.lua -r traffic.pcapng {arguments}")).ok()
    };
    let table = show(&format!("-T fields -E separator=|{columns}"));
    let expected = [
        "1.0|request|2|112,5||||café,1||",
        "1.0|answer|2|||0,1||||",
        "1.0|request|1|112,5||||||",
        "1.0|answer|1|||0,1|St,Nil|café,0||",
        "1.1|request|1||tank_level|||||",
        "1.1|answer|1|||0|Do|2.4||",
        "1.1|request|1|||||||",
        "1.1|answer|1|||||||",
        "1.1|request|1|0|||||1|",
        "1.0|request|2|100||||||1",
        "1.0|request|1|||||||1",
        "|||||||||",
    ];
    assert_eq!(table.lines().collect::<Vec<_>>(), expected);
    assert_eq!(show("-Y marathontp.cipher").matches("enciphered").count(), 2);
    assert!(!show("-V").contains("Lua Error"));
}
