# What vmagent scrapes at the site. Its other settings are in marathontp-vmagent.service.

global:
  external_labels:
    # Every site's master is 127.0.0.1:9384, so give each site a name of its own here.
    uplink: north

scrape_configs:
  - job_name: marathontp
    scrape_interval: 10s
    static_configs:
      # With --shard, list every master.
      - targets: ["127.0.0.1:9384"]
