# Each device is a target of its own, as with snmp_exporter.

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: marathontp-devices
    scrape_interval: 10s
    http_sd_configs:
      # With --shard, list every master.
      - url: http://127.0.0.1:9384/sd

  - job_name: marathontp
    scrape_interval: 10s
    metrics_path: /metrics/master
    static_configs:
      - targets: ["127.0.0.1:9384"]
