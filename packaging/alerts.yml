# Prometheus alert rules for targets that are scraped as the job `zcache`.
# `zcache status` gives the cause of a fault, and docs/failures.md says what to do.
groups:
  - name: zcache
    rules:
      - alert: ZcacheTargetDown
        expr: up{job="zcache"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The target {{ $labels.instance }} does not answer."
      - alert: ZcacheVolumeDown
        expr: zcache_volume_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Volume {{ $labels.volume }} is not served."
      - alert: ZcacheFault
        expr: zcache_fault == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has the fault {{ $labels.kind }}."
      - alert: ZcacheDiskStalled
        expr: zcache_fault{kind="disk-stalled"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} does not answer."
      - alert: ZcacheFlashStalled
        expr: zcache_fault{kind="flash-stalled"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} does not answer."
      - alert: ZcacheStateFolder
        expr: zcache_fault{kind="state-folder"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The state folder {{ $labels.device }} takes no writes."
      - alert: ZcacheListenerDown
        expr: zcache_fault{kind="listener-down"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Hosts cannot connect at {{ $labels.device }}."
      - alert: ZcacheOutOfResources
        expr: zcache_fault{kind="out-of-resources"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The target lacks memory, descriptors or AIO slots for {{ $labels.device }}."
      - alert: ZcacheDegraded
        expr: zcache_fault{kind="degraded"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The array under {{ $labels.device }} lacks a member."
      - alert: ZcacheUnmirrored
        expr: zcache_fault{kind="unmirrored"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has lost one of its two flashes."
      - alert: ZcacheDirtyBlocksRepaired
        expr: increase(zcache_repaired_blocks_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A flash of {{ $labels.volume }} has returned damaged dirty blocks."
      - alert: ZcacheDiskErrors
        expr: increase(zcache_backing_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of volume {{ $labels.volume }} has failed requests."
      - alert: ZcacheFlashErrors
        expr: increase(zcache_flash_errors_total[15m]) > 0 or increase(zcache_checksum_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The flash of cache {{ $labels.cache }} has failed requests, or damaged data."
      - alert: ZcacheOverBudget
        expr: zcache_last_day_write_bytes > (zcache_write_budget_bytes > 0) * 1.05
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Hosts' writes take cache {{ $labels.cache }} past its write budget."
      - alert: ZcacheSlowHits
        expr: histogram_quantile(0.99, rate(zcache_request_duration_seconds_bucket{request="hit"}[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the hits of volume {{ $labels.volume }} take more than 20 ms."
