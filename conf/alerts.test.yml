# promtool test rules conf/alerts.test.yml
# Each rule is checked once while it must be quiet and once while it must fire.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="tollgate"}', values: '1 0 0' }
    alert_rule_test:
      - { alertname: TollgateDown, eval_time: 1m }
      - alertname: TollgateDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: page, job: tollgate }
            exp_annotations: { summary: "Tollgate does not answer its scrape." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_ledger_writable', values: '1 0 0' }
    alert_rule_test:
      - { alertname: TollgateLedgerUnwritable, eval_time: 1m }
      - alertname: TollgateLedgerUnwritable
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: "Charges do not reach the store, so paid calls get 503 or soon will. The log has the cause." }

  - interval: 30m
    input_series:
      - { series: 'tollgate_unposted_charges_total{reason="relabelled"}', values: '2x4' }
      - { series: 'tollgate_store_rewinds_total', values: '0 0 0 1' }
    alert_rule_test:
      - { alertname: TollgateChargeUnposted, eval_time: 90m }
      - alertname: TollgateChargeUnposted
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: ticket, reason: relabelled }
            exp_annotations: { summary: "A charge could not be posted as it was made (relabelled). The log has it." }
      - { alertname: TollgateStoreRewound, eval_time: 60m }
      - alertname: TollgateStoreRewound
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: "The store has gone back in time. The log says what to enter again." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_journal_backlog_bytes', values: '0+10000000x8' }
    alert_rule_test:
      - { alertname: TollgateJournalBacklog, eval_time: 5m }
      - alertname: TollgateJournalBacklog
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: "The store is falling behind. At 256 MiB paid calls stop." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_postgres_up', values: '1 0' }
    alert_rule_test:
      - { alertname: TollgatePostgresDown, eval_time: 0m }
      - alertname: TollgatePostgresDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: "This node has lost PostgreSQL. Paid calls stop when its lease ends." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_redis_up', values: '1 0 0' }
    alert_rule_test:
      - { alertname: TollgateRedisDown, eval_time: 1m }
      - alertname: TollgateRedisDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: "This node has lost Redis, and acts as store.redis_down says." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_upstream_targets{api="shop",state="up"}', values: '2 1 0 0 0' }
      - { series: 'tollgate_upstream_targets{api="shop",state="tripped"}', values: '0 0 0 0 0' }
    alert_rule_test:
      - { alertname: TollgateApiHasNoTarget, eval_time: 3m }
      - alertname: TollgateApiHasNoTarget
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: page, api: shop, state: up }
            exp_annotations: { summary: "shop has no usable upstream." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_requests_total{api="shop",status="2xx"}', values: '0+100x25' }
      - { series: 'tollgate_requests_total{api="shop",status="5xx"}', values: '0+1x10 20+10x14' }
    alert_rule_test:
      - { alertname: TollgateApiFailing, eval_time: 10m }
      - alertname: TollgateApiFailing
        eval_time: 22m
        exp_alerts:
          - exp_labels: { severity: ticket, api: shop }
            exp_annotations: { summary: "Over 5% of calls to shop end in a 5xx." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_reload_failed', values: '0 1+0x8' }
    alert_rule_test:
      - { alertname: TollgateReloadRefused, eval_time: 5m }
      - alertname: TollgateReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: "The configuration file is bad, and a restart would fail." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_access_log_dropped_total', values: '0 0 0 7' }
    alert_rule_test:
      - { alertname: TollgateAccessLogDropping, eval_time: 2m }
      - alertname: TollgateAccessLogDropping
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: "The access log cannot keep up and is dropping lines." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_usage_unreadable_total{api="llm"}', values: '0 0 0 1' }
    alert_rule_test:
      - { alertname: TollgateUsageUnreadable, eval_time: 2m }
      - alertname: TollgateUsageUnreadable
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: ticket, api: llm }
            exp_annotations: { summary: "llm gives answers whose usage cannot be read. They are charged by estimate." }

  - interval: 1m
    input_series:
      - { series: 'tollgate_vault_transactions_total{outcome="fee_too_high"}', values: '0 0 1' }
      - { series: 'tollgate_vaults_uncollectable', values: '0 0 1' }
    alert_rule_test:
      - { alertname: TollgateVaultFeeTooHigh, eval_time: 1m }
      - alertname: TollgateVaultFeeTooHigh
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: page, outcome: fee_too_high }
            exp_annotations: { summary: "A deduction costs more than soroban.max_fee. The log has the fee that it needs." }
      - { alertname: TollgateVaultUncollectable, eval_time: 1m }
      - alertname: TollgateVaultUncollectable
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: "Nothing can be deducted from a vault, so its account is not served." }
