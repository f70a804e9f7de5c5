//! From `marathontp agent` and `marathontp master --poll` to a host's figures, with no file.

use crate::support::*;

/// The agent sees a sysfs of its host's own, and one more file system.
fn start(site: &Site) -> (Agent, Master) {
    std::fs::create_dir(site.path("my disk")).unwrap();
    let script = format!(
        "mount -t sysfs sysfs /sys && mount -t tmpfs -o size=3m tmpfs 'my disk' && exec {BINARY} agent"
    );
    let agent = Agent::of(Process::spawn(site.command("unshare --mount sh -c").arg(script)));
    (agent, Master::of(site.spawn("marathontp master --poll 127.0.0.1")))
}

#[test]
#[ignore = "needs root, Prometheus and node_exporter"]
fn the_hosts_figures_agree_with_node_exporters() {
    let (site, hub) = (Site::new(), Host::hub());
    let _neighbour = hub.attach(2);
    hub.enter(|| {
        let (agent, _master) = start(&site);
        let exporter = "prometheus-node-exporter --web.listen-address 127.0.0.1:9100 --collector.disable-defaults \
            --collector.cpu --collector.diskstats --collector.filesystem --collector.meminfo --collector.netdev --collector.stat";
        let _exporter = site.spawn(&format!("nsenter --mount --target {} {exporter}", agent.process.id()));
        let job = "  - { job_name: node, static_configs: [{ targets: ['127.0.0.1:9100'] }] }\n";
        let prometheus = Prometheus::start(&site, &(contrib("prometheus/prometheus.yml") + job));

        let disk = format!("marathontp_filesystem_size_bytes{{mountpoint='{}'}}", site.path("my disk").display());
        prometheus.until(&disk, &[f64::from(3 << 20)]);
        // The two read at different moments, so a figure that moves may lag.
        for (ours, label, theirs, their_label, slack) in [
            ("filesystem_size_bytes{mountpoint='/'}", "mountpoint", "filesystem_size_bytes", "mountpoint", 0.0),
            ("filesystem_available_bytes{mountpoint='/'}", "mountpoint", "filesystem_avail_bytes", "mountpoint", 0.01),
            ("filesystem_inodes_free{mountpoint='/'}", "mountpoint", "filesystem_files_free", "mountpoint", 0.01),
            ("disk_read_bytes_total", "disk", "disk_read_bytes_total", "device", 0.01),
            ("disk_written_bytes_total", "disk", "disk_written_bytes_total", "device", 0.01),
            ("disk_busy_seconds_total", "disk", "disk_io_time_seconds_total", "device", 0.01),
            ("network_received_bytes_total", "interface", "network_receive_bytes_total", "device", 0.0),
            ("network_sent_bytes_total", "interface", "network_transmit_bytes_total", "device", 0.0),
            ("network_sent_packets_total", "interface", "network_transmit_packets_total", "device", 0.0),
            ("cpu_seconds_total", "mode", "cpu_seconds_total", "mode", 0.05),
            ("memory_total_bytes", "none", "memory_MemTotal_bytes", "none", 0.0),
            ("boot_time_seconds", "none", "boot_time_seconds", "none", 0.0),
        ] {
            let keyed = |series: String, label| format!("sum by (key) (label_replace({series}, 'key', '$1', '{label}', '(.*)'))");
            let (ours, theirs) = (keyed(format!("marathontp_{ours}"), label), keyed(format!("node_{theirs}"), their_label));
            prometheus.until(&format!("count(abs({ours} - {theirs}) <= {slack} * {theirs}) / count({ours})"), &[1.0]);
        }
        prometheus.until("count(marathontp_disk_read_bytes_total) - count(node_disk_read_bytes_total{device!~'zram.*'})", &[0.0]);
        prometheus.until("count(marathontp_network_sent_bytes_total)", &[2.0]);
        prometheus.until("count(marathontp_cpu_seconds_total)", &[8.0]);
        prometheus.until("marathontp_entry_error", &[]);

        // A virtual machine has no sensor, and its kernel may not account for pressure.
        for query in dashboard_queries("host.json", "127.0.0.1") {
            let may_be_empty = query.contains("temperature") || query.contains("pressure");
            until(&query, || prometheus.query(&query).filter(|values| may_be_empty || values.iter().any(|value| value.is_finite())));
        }
    });
}

#[test]
#[ignore = "needs root"]
fn an_interface_that_is_added_renamed_and_removed_is_followed_within_two_polls() {
    let (site, host) = (Site::new(), Host::new());
    host.enter(|| {
        let (_agent, master) = start(&site);
        master.until("up", 1);
        for (change, expected) in [
            ("ip link add name first type bridge", &["first"][..]),
            ("ip link set first name second", &["second"]),
            ("ip link delete second", &[]),
        ] {
            site.run(change).ok();
            let is_followed = |text: &str, name: &str| {
                let lines = || {
                    text.lines().filter(|line| line.contains(name) && line.contains("interface="))
                };
                lines().count() == expected.len()
                    && lines().zip(expected).all(|(line, name)| line.contains(name))
            };
            until("the agent to notice", || {
                let read = site.run("marathontp read 127.0.0.1").stdout;
                (is_followed(&read, "network_sent{") && is_followed(&read, "network_link{"))
                    .then_some(())
            });
            let polls = master.scrape().sum("polls_total").unwrap();
            let scrape = master.until_that("two polls", |scrape| {
                assert_eq!(scrape.sum("up"), Some(1.0));
                scrape.sum("polls_total") >= Some(polls + 2.0)
                    || (is_followed(&scrape.0, "sent_bytes_total{")
                        && is_followed(&scrape.0, "network_link{"))
            });
            assert!(
                is_followed(&scrape.0, "sent_bytes_total{")
                    && is_followed(&scrape.0, "network_link{"),
                "{change}: {}",
                scrape.0
            );
        }
    });
}
