# Prometheus alert rules, for a scrape job named `tollgate`.
groups:
  - name: tollgate
    rules:
      - alert: TollgateDown
        expr: up{job="tollgate"} == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "Tollgate does not answer its scrape." }

      - alert: TollgateLedgerUnwritable
        expr: tollgate_ledger_writable == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "Charges do not reach the store, so paid calls get 503 or soon will. The log has the cause." }

      # These two can be counted at start-up, before the first scrape, where `increase` would miss them.
      - alert: TollgateChargeUnposted
        expr: tollgate_unposted_charges_total > 0 unless tollgate_unposted_charges_total == tollgate_unposted_charges_total offset 1h
        labels: { severity: ticket }
        annotations: { summary: "A charge could not be posted as it was made ({{ $labels.reason }}). The log has it." }

      - alert: TollgateStoreRewound
        expr: tollgate_store_rewinds_total > 0 unless tollgate_store_rewinds_total == tollgate_store_rewinds_total offset 1h
        labels: { severity: page }
        annotations: { summary: "The store has gone back in time. The log says what to enter again." }

      - alert: TollgateJournalBacklog
        expr: tollgate_journal_backlog_bytes > 32 * 1024 * 1024
        for: 2m
        labels: { severity: ticket }
        annotations: { summary: "The store is falling behind. At 256 MiB paid calls stop." }

      - alert: TollgateApiHasNoTarget
        expr: tollgate_upstream_targets{state="up"} == 0
        for: 2m
        labels: { severity: page }
        annotations: { summary: "{{ $labels.api }} has no usable upstream." }

      - alert: TollgateApiFailing
        expr: |
          sum by (api) (rate(tollgate_requests_total{status="5xx"}[5m]))
            / sum by (api) (rate(tollgate_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "Over 5% of calls to {{ $labels.api }} end in a 5xx." }

      - alert: TollgateReloadRefused
        expr: tollgate_reload_failed == 1
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "The configuration file is bad, and a restart would fail." }

      - alert: TollgateAccessLogDropping
        expr: increase(tollgate_access_log_dropped_total[5m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "The access log cannot keep up and is dropping lines." }

      - alert: TollgateUsageUnreadable
        expr: increase(tollgate_usage_unreadable_total[15m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.api }} gives answers whose usage cannot be read. They are charged by estimate." }

  - name: cluster
    rules:
      - alert: TollgatePostgresDown
        expr: tollgate_postgres_up == 0
        labels: { severity: page }
        annotations: { summary: "This node has lost PostgreSQL. Paid calls stop when its lease ends." }

      - alert: TollgateRedisDown
        expr: tollgate_redis_up == 0
        for: 1m
        labels: { severity: ticket }
        annotations: { summary: "This node has lost Redis, and acts as store.redis_down says." }

  - name: vaults
    rules:
      - alert: TollgateVaultFeeTooHigh
        expr: increase(tollgate_vault_transactions_total{outcome="fee_too_high"}[15m]) > 0
        labels: { severity: page }
        annotations: { summary: "A deduction costs more than soroban.max_fee. The log has the fee that it needs." }

      - alert: TollgateVaultUncollectable
        expr: tollgate_vaults_uncollectable > 0
        labels: { severity: ticket }
        annotations: { summary: "Nothing can be deducted from a vault, so its account is not served." }
