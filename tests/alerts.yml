# For `promtool test rules`. Each alert is silent at a first time, and fires at a second.
rule_files: [../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="zcache",instance="t"}', values: 1x5 0x5}
      - {series: 'up{job="other"}', values: 0x10}
    alert_rule_test:
      - {alertname: ZcacheTargetDown, eval_time: 5m}
      - alertname: ZcacheTargetDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: zcache, instance: t}
            exp_annotations: {summary: "The target t does not answer."}
  - interval: 1m
    input_series:
      - {series: 'zcache_volume_up{volume="v"}', values: 1 0 1 1 0x5}
    alert_rule_test:
      - {alertname: ZcacheVolumeDown, eval_time: 3m}
      - alertname: ZcacheVolumeDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v}
            exp_annotations: {summary: "Volume v is not served."}
  - interval: 1m
    input_series:
      - {series: 'zcache_fault{kind="disk-missing",device="d"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: ZcacheFault, eval_time: 8m}
      - alertname: ZcacheFault
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, kind: disk-missing, device: d}
            exp_annotations: {summary: "d has the fault disk-missing."}
  - interval: 1m
    input_series:
      - {series: 'zcache_backing_errors_total{volume="v"}', values: 0 0 3x30}
    alert_rule_test:
      - {alertname: ZcacheDiskErrors, eval_time: 25m}
      - alertname: ZcacheDiskErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "The disk of volume v has failed requests."}
  - interval: 1m
    input_series:
      - {series: 'zcache_flash_errors_total{cache="c"}', values: 0x30}
      - {series: 'zcache_checksum_errors_total{cache="c",volume="v"}', values: 0 0 1x30}
    alert_rule_test:
      - {alertname: ZcacheFlashErrors, eval_time: 25m}
      - alertname: ZcacheFlashErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cache: c, volume: v}
            exp_annotations: {summary: "The flash of cache c has failed requests, or damaged data."}
  - interval: 1m
    input_series:
      - {series: 'zcache_last_day_write_bytes{cache="c"}', values: 100x40 200x40}
      - {series: 'zcache_write_budget_bytes{cache="c"}', values: 100x80}
      - {series: 'zcache_last_day_write_bytes{cache="free"}', values: 500x80}
      - {series: 'zcache_write_budget_bytes{cache="free"}', values: 0x80}
    alert_rule_test:
      - {alertname: ZcacheOverBudget, eval_time: 39m}
      - alertname: ZcacheOverBudget
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, cache: c}
            exp_annotations: {summary: "Hosts' writes take cache c past its write budget."}
  - interval: 1m
    input_series:
      - {series: 'zcache_request_duration_seconds_bucket{volume="v",request="hit",le="0.001024"}', values: 0+100x20 2090+90x20}
      - {series: 'zcache_request_duration_seconds_bucket{volume="v",request="hit",le="0.065536"}', values: 0+100x41}
      - {series: 'zcache_request_duration_seconds_bucket{volume="v",request="hit",le="+Inf"}', values: 0+100x41}
      - {series: 'zcache_request_duration_seconds_bucket{volume="v",request="miss",le="1"}', values: 0+100x41}
      - {series: 'zcache_request_duration_seconds_bucket{volume="v",request="miss",le="+Inf"}', values: 0+100x41}
    alert_rule_test:
      - {alertname: ZcacheSlowHits, eval_time: 19m}
      - alertname: ZcacheSlowHits
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, request: hit}
            exp_annotations: {summary: "Over 1% of the hits of volume v take more than 20 ms."}
  - interval: 1m
    input_series:
      - {series: 'zcache_fault{kind="disk-stalled",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="flash-stalled",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="state-folder",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="listener-down",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="degraded",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="out-of-resources",device="d"}', values: 1x5}
      - {series: 'zcache_fault{kind="unmirrored",volume="v"}', values: 1x9}
      - {series: 'zcache_repaired_blocks_total{volume="v"}', values: 0x3 2x5}
    alert_rule_test:
      - {alertname: ZcacheDiskStalled, eval_time: 0m}
      - alertname: ZcacheDiskStalled
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, kind: disk-stalled, device: d}
            exp_annotations: {summary: "d does not answer."}
      - {alertname: ZcacheFlashStalled, eval_time: 0m}
      - alertname: ZcacheFlashStalled
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, kind: flash-stalled, device: d}
            exp_annotations: {summary: "d does not answer."}
      - {alertname: ZcacheStateFolder, eval_time: 0m}
      - alertname: ZcacheStateFolder
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, kind: state-folder, device: d}
            exp_annotations: {summary: "The state folder d takes no writes."}
      - {alertname: ZcacheListenerDown, eval_time: 0m}
      - alertname: ZcacheListenerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, kind: listener-down, device: d}
            exp_annotations: {summary: "Hosts cannot connect at d."}
      - {alertname: ZcacheDegraded, eval_time: 0m}
      - alertname: ZcacheDegraded
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, kind: degraded, device: d}
            exp_annotations: {summary: "The array under d lacks a member."}
      - {alertname: ZcacheUnmirrored, eval_time: 4m}
      - alertname: ZcacheUnmirrored
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, kind: unmirrored, volume: v}
            exp_annotations: {summary: "v has lost one of its two flashes."}
      - {alertname: ZcacheDirtyBlocksRepaired, eval_time: 2m}
      - alertname: ZcacheDirtyBlocksRepaired
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "A flash of v has returned damaged dirty blocks."}
      - {alertname: ZcacheOutOfResources, eval_time: 0m}
      - alertname: ZcacheOutOfResources
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, kind: out-of-resources, device: d}
            exp_annotations: {summary: "The target lacks memory, descriptors or AIO slots for d."}
