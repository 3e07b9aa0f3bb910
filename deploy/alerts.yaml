# Prometheus rules for credlane's /metrics. Scrape each replica, in a job whose name contains "credlane".
groups:
  - name: credlane
    rules:
      - alert: CredlaneDown
        expr: up{job=~".*credlane.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port"

      - alert: CredlaneCredentialDown
        expr: credlane_credential_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.credential }} has no valid token, so its callers get 503"
          description: /status gives the cause.

      - alert: CredlaneTokenAboutToExpire
        expr: credlane_token_expiry_seconds < 600 and credlane_credential_failing == 1 and credlane_credential_up == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.credential }} cannot be renewed, and expires in {{ $value | humanizeDuration }}"
          description: /status gives the cause.

      - alert: CredlaneRenewalFailing
        expr: credlane_credential_failing == 1 and credlane_credential_up == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.credential }} cannot be renewed; its last token is still in use"
          description: /status gives the cause.

      - alert: CredlaneStoreFailing
        expr: increase(credlane_token_failures_total{cause="store"}[5m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.credential }} cannot use the token store"
          description: Check Redis or state.dir. Do not restart credlane first, as it may hold the only copy of a token.

      - alert: CredlaneSuspiciousRefresh
        expr: increase(credlane_suspicious_refreshes_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A refresh token of {{ $labels.credential }} was refused before its expiry"
          description: Somebody else may have used it. Look at the vendor's audit log.

      - alert: CredlaneTokensRejected
        expr: increase(credlane_token_rejections_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The upstream keeps rejecting fresh tokens of {{ $labels.credential }}"
          description: Check the scope, the account's rights and the clock.

      - alert: CredlaneRouteFailing
        expr: >-
          sum without (status, error) (rate(credlane_requests_total{status=~"401|5.."}[5m]))
          / sum without (status, error) (rate(credlane_requests_total[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.route }} end in 401 or 5xx"

      - alert: CredlaneReloadFailing
        expr: credlane_reload_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and runs on the old one"
          description: It would not start again. /status gives the error.

      - alert: CredlaneSecretSourceFailing
        expr: credlane_sources_failing > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot read a secret, and uses its last good value"

      - alert: CredlaneRestartNeeded
        expr: credlane_restart_needed == 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} has a changed setting that needs a restart"

      - alert: CredlaneLogLinesDropped
        expr: increase(credlane_log_lines_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} dropped log lines, so its audit trail has gaps"
          description: Whatever reads its standard error is too slow.
