use serde_json::json;

use crate::support::*;

/// A site with a copy of the built-in list that reads the site's `sys`.
fn site_with(name: &str) -> Site {
    let list = std::fs::read_to_string(shipped(&format!("exchange-lists/{name}.toml"))).unwrap();
    let site = Site::new();
    site.rooted_list(&list, &["sys"]);
    site
}

#[test]
fn raspberry_pi_reads_the_firmware_and_takes_no_error_code_for_a_value() {
    let site = site_with("raspberry-pi");
    site.write_below("sys/firmware/devicetree/base/model", "Raspberry Pi 4 Model B Rev 1.4\0");
    site.stand_in(
        "vcgencmd",
        r#"case "$*" in
            measure_temp) echo "temp=48.3'C" ;;
            "measure_clock arm") echo "frequency(48)=2400023808" ;;
            "measure_clock core") echo "frequency(1)=500000992" ;;
            "measure_volts core") echo "volt=0.8563V" ;;
            get_throttled) echo "throttled=0x50005" ;;
        esac"#,
    );
    let values = [
        "soc_temperature 48.3 celsius",
        "cpu_frequency 2400023808 hertz",
        "gpu_frequency 500000992 hertz",
        "core_voltage 0.8563 volts",
        "throttled_flags 327685",
        "board_model Raspberry Pi 4 Model B Rev 1.4",
    ];
    assert_eq!(site.tried_values("list.toml"), values);

    site.stand_in("vcgencmd", r#"echo 'error=2 error_msg="Invalid arguments"'"#);
    assert_eq!(site.tried_values("list.toml"), values[5..]);
}

#[test]
fn nut_ups_serves_what_a_small_ups_has() {
    let site = Site::new();
    site.stand_in("upsc", "cat variables").write(
        "variables",
        "battery.charge.low: 20\nbattery.charge: 7\nbattery.runtime.low: 120\n\
         input.voltage.nominal: 230\nups.load: 31\nups.status: FSD OB DISCHRG LB\n",
    );
    let values = [
        "ups_supply OB (2)",
        "ups_status FSD OB DISCHRG LB",
        "ups_battery_charge 0.07 ratio",
        "ups_load 0.31 ratio",
    ];
    assert_eq!(site.tried_values("nut-ups"), values);
    site.spawn_with_stand_ins("marathontp check --run nut-ups").finish().ok();
}

/// The values when smartctl prints `report` and exits with `status`.
fn disk_values(report: &str, status: u8) -> Vec<String> {
    let site = Site::new();
    site.write("report", report).stand_in("smartctl", &format!("cat report; exit {status}"));
    site.tried_values("smart-disk")
}

#[test]
fn smart_disk_reads_an_nvme_disk_unless_smartctl_could_not() {
    let report = json!({
        "model_name": "Example NVMe 1TB",
        "serial_number": "N0042",
        "smart_status": { "passed": true, "nvme": { "value": 0 } },
        "nvme_smart_health_information_log": {
            "temperature": 41, "available_spare": 98, "available_spare_threshold": 10,
            "percentage_used": 103, "data_units_read": 5, "data_units_written": 91_234_567,
            "unsafe_shutdowns": 12, "media_errors": 3,
        },
        "temperature": { "current": 41 },
        "power_cycle_count": 250,
        "power_on_time": { "hours": 7315 },
    });
    let values = [
        "disk_healthy True",
        "disk_model Example NVMe 1TB",
        "disk_serial N0042",
        "disk_temperature 41 celsius",
        "disk_power_on 26334000 seconds",
        "disk_power_cycles 250",
        "disk_endurance_used 1.03 ratio",
        "disk_spare 0.98 ratio",
        "disk_media_errors 3",
        "disk_unsafe_shutdowns 12",
        "disk_host_written 46712098304000 bytes",
    ];
    for status in [0, 4, 8, 60] {
        assert_eq!(disk_values(&report.to_string(), status), values, "{status}");
    }
    for status in [1, 2, 6] {
        assert_eq!(disk_values(&report.to_string(), status), [""; 0], "{status}");
    }
}

#[test]
fn smart_disk_finds_ata_attributes_wherever_they_stand() {
    let attribute = |id: u8, name: &str, raw: u64, shown: &str| {
        format!(
            r#"{{"id":{id},"name":"{name}","value":100,"worst":99,"thresh":0,"when_failed":"","flags":{{"value":50,"string":"-O--CK "}},"raw":{{"value":{raw},"string":"{shown}"}}}}"#
        )
    };
    let table = [
        attribute(199, "CRC_Error_Count", 6, "6"),
        attribute(5, "Reallocated_Sector_Ct", 0x2_0008, "8 (0 2)"),
        attribute(197, "Current_Pending_Sector", 0x1_0000_0009, "1/9"),
        attribute(198, "Host_Reads_GiB", 4096, "4096"),
    ];
    let report = format!(
        r#"{{"smart_status":{{"passed":false}},"ata_smart_attributes":{{"table":[{}]}}}}"#,
        table.join(",")
    );
    let values = ["disk_healthy False", "disk_reallocated_sectors 8", "disk_link_errors 6"];
    assert_eq!(disk_values(&report, 24), values);
}

#[test]
fn one_wire_takes_only_a_sound_reading() {
    let site = site_with("one-wire");
    site.write_below("sys/bus/w1/devices/w1_bus_master1/w1_master_slave_count", "1\n");
    for (bytes, check, thousandths, celsius) in [
        ("72 01 4b 46 7f ff 0e 10 57", "57 YES", 23125, Some("23.125")),
        ("5e ff 4b 46 7f ff 02 10 b6", "b6 YES", -10125, Some("-10.125")),
        ("00 00 4b 46 1f ff 10 10 e9", "e9 YES", 0, Some("0")),
        ("72 03 4b 46 7f ff 0e 10 57", "d1 NO", 55125, None),
        ("50 05 4b 46 7f ff 0c 10 1c", "1c YES", 85000, None),
        ("10 f8 4b 46 7f ff 10 10 2a", "2a YES", -127_000, None),
        ("ff 07 4b 46 7f ff 01 10 2f", "2f YES", 127_937, None),
        ("00 00 00 00 00 00 00 00 00", "00 YES", 0, None),
    ] {
        let reading = format!("{bytes} : crc={check}\n{bytes} t={thousandths}\n");
        site.write_below("sys/bus/w1/devices/28-0316a2794bff/w1_slave", &reading);
        let mut values = Vec::from_iter(celsius.map(|t| format!("probe_temperature {t} celsius")));
        values.push("one_wire_devices 1".to_owned());
        assert_eq!(site.tried_values("list.toml"), values, "{reading}");
    }
}
