image:
  # Build deploy/image/Dockerfile, and push it to a registry of your own.
  repository: registry.example.com/credlane
  # Empty means the chart's appVersion.
  tag: ""
  pullSecrets: []

replicas: 2

# A Secret that you make. Each of its keys is a file in /run/secrets/credlane, read again when it changes.
secretName: credlane

# Share tokens between replicas. The Secret then needs `redis-url` and `state-key` (openssl rand -hex 32).
# Without this each replica logs in for itself, which is wrong for a refresh token that rotates.
redis:
  enabled: false

# The rest of credlane.toml. The chart sets `listen`, `admin`, `shutdown` and, with Redis, `state`.
config: |
  workers = 2
  limits.connections = 4096   # these two are sized for resources.limits.memory
  limits.buffered = "128MiB"
  callers.my-app.token = { file = "/run/secrets/credlane/my-app-token" }

  [routes.billing]
  upstream = "https://api.example.com/v1"
  auth.type = "oauth2"
  auth.token_url = "https://id.example.com/token"
  auth.client_id = "my-app"
  auth.client_secret = { file = "/run/secrets/credlane/billing-secret" }

shutdown:
  # Keep serving while the pod leaves the Service; then drain for at most this long.
  delaySeconds: 5
  timeoutSeconds: 25

networkPolicy:
  enabled: true
  # Who may call the proxy. An empty list lets nobody in.
  callers:
    - podSelector:
        matchLabels: { credlane-caller: "true" }
  # Who may read metrics and the status. The kubelet's probes need no rule.
  monitors:
    - namespaceSelector:
        matchLabels: { kubernetes.io/metadata.name: monitoring }
  # Where credlane may connect. Narrow it with `to` if you know your upstreams' addresses.
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    - ports: [{ port: 443, protocol: TCP }]
  # Added to `egress` when Redis is enabled.
  redisEgress:
    - ports: [{ port: 6379, protocol: TCP }, { port: 6380, protocol: TCP }, { port: 26379, protocol: TCP }]

resources:
  requests: { cpu: 100m, memory: 64Mi }
  limits: { memory: 512Mi }

serviceAccount:
  # An account that you make, for Vault's Kubernetes login or a cloud's workload identity.
  # Empty mounts no account token.
  name: ""

# Such as RUST_LOG, HTTPS_PROXY or OTEL_EXPORTER_OTLP_ENDPOINT, in a container's `env` form.
env: []
podAnnotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
nodeSelector: {}
tolerations: []
