//! Prometheus and the master on the same files.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::support::*;

/// Each target's labels, with its name as `device` and its address as `instance`.
type Targets = BTreeSet<BTreeMap<String, String>>;

fn of_prometheus() -> Option<Targets> {
    let body: Value =
        serde_json::from_str(&http_get("http://127.0.0.1:9090/api/v1/targets").1).ok()?;
    let labels = |target: &Value| {
        let mut labels: BTreeMap<String, String> =
            serde_json::from_value(target["labels"].clone()).unwrap();
        let address = labels["instance"].clone();
        labels.entry("device".into()).or_insert(address);
        labels.remove("job");
        labels
    };
    Some(body["data"]["activeTargets"].as_array()?.iter().map(labels).collect())
}

fn of_master(master: &Master) -> Targets {
    let labels = |device: &Value| {
        let mut labels = device["labels"].clone();
        (labels["device"], labels["instance"]) =
            (device["name"].clone(), device["address"].clone());
        serde_json::from_value(labels).unwrap()
    };
    master.json("api/devices")["devices"].as_array().unwrap().iter().map(labels).collect()
}

#[test]
#[ignore = "needs root and Prometheus"]
fn prometheus_and_the_master_agree_on_targets_and_labels_as_files_change() {
    let site = Site::new();
    site.write_below(
        "sd/a.json",
        r#"[{"targets": ["127.0.0.2:7", "127.0.0.3:7", "127.0.0.2:7"],
        "labels": {"site": "Qu\u00e9bec \"1\"", "__meta_x": "y", "empty": "", "_own": "z"}}]"#,
    );
    Host::new().enter(|| {
        let master = site.master("[defaults]\ninterval = '1h'\n[[inventory]]\nfile = 'sd/*.json'\nevery = '100ms'\n\
                                  [[inventory]]\nfile = 'sd/*.yml'\nevery = '100ms'");
        let prometheus = Prometheus::start(&site, "scrape_configs:\n\
            - { job_name: files, file_sd_configs: [{ files: ['sd/*.json', 'sd/*.yml'] }] }");
        let agree_on = |count: usize| {
            until(&format!("both to have {count} targets"), || {
                let own = of_master(&master);
                (own.len() == count && of_prometheus()? == own).then_some(())
            });
        };
        agree_on(2);

        site.write("sd/b.yml", "- targets: [127.0.0.4:7]\n  labels: &usual { rack: 007, spare: yes, v: 1.10, none: ~ }\n\
                                - targets: ['[::1]:7']\n  labels: { <<: *usual, device: named }\n");
        agree_on(4);

        site.write("sd/b.yml", "- targets: [127.0.0.4:7\n");
        site.write("sd/a.json", r#"[{"targets": ["127.0.0.3:7"], "labels": {"site": "south"}}]"#);
        master.until(r#"master_inventory_up{inventory="sd/*.yml"}"#, 0);
        agree_on(3);

        std::fs::remove_file(site.path("sd/b.yml")).unwrap();
        agree_on(1);
        drop(prometheus);
    });
}
