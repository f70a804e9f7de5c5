# One scrape for each master, with all its devices. The cheapest way.

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: marathontp
    scrape_interval: 10s
    static_configs:
      # With --shard, list every master.
      - targets: ["127.0.0.1:9384"]
