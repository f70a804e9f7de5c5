groups:
  - name: marathontp
    rules:
      - alert: MarathontpMasterDown
        expr: up{job="marathontp"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The master {{ $labels.instance }} cannot be scraped"

      - alert: MarathontpDeviceDown
        expr: marathontp_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.device }} is down"

      - alert: MarathontpEntryHasNoValue
        expr: marathontp_entry_error{reason!="not_reported"}
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.entry }} of {{ $labels.device }} has no value: {{ $labels.reason }}"

      - alert: MarathontpLossyLink
        expr: rate(marathontp_retransmits_total[10m]) / rate(marathontp_polls_total[10m]) > 0.25 and marathontp_up == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Polls of {{ $labels.device }} need many retransmits"

      - alert: MarathontpReloadFailed
        expr: marathontp_master_last_reload_successful == 0 or marathontp_agent_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused a reload and runs on its old files"

      - alert: MarathontpKernelDrops
        expr: rate(marathontp_master_kernel_drops_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} loses answers in its receive buffer; raise net.core.rmem_max"

      - alert: MarathontpChangesDropped
        expr: increase(marathontp_master_utp_dropped_total[10m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops changes meant for the broker: {{ $labels.reason }}"
