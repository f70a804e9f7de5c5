# For the central Prometheus, which must run with --web.enable-remote-write-receiver.

storage:
  tsdb:
    # The longest outage to make up for. Without this, it refuses what is over an hour old.
    out_of_order_time_window: 7d
