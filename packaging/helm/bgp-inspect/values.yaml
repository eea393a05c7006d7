image:
  # Required. No public registry has the image: `cargo xtask dist --all` builds it, for you to push to yours.
  repository: ""
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # The names of Secrets for the registry.
  pullSecrets: []

# The text of the sensor's configuration file. It goes into a ConfigMap, so give sinks their secrets through `secrets`.
config: ""
# config: |
#   asn = 64500
#
#   [[sink]]
#   type = "slack"
#   url-file = "/etc/secrets/slack/url"

# The names of Secrets in the release's namespace. Each key becomes the file /etc/secrets/NAME/KEY.
secrets: []

# The next four, and `metrics`, are passed as flags, so they override the same keys in `config`.

# The links that carry the node's BGP sessions. `any` would also attach to each pod's link.
interfaces: ["eth*", "en*"]
# TC programs share a link with those of Cilium and Calico. An XDP program would keep theirs from attaching.
hook: tc
# Both count against the memory limit: the ring always, and the backlog during a burst.
ringSize: 16MiB
backlogSize: 128MiB

# Further flags for `bgp-inspect run`, and variables such as HTTPS_PROXY or SSL_CERT_FILE.
extraArgs: []
env: []

# /metrics and /healthz, on the node's own network and with no password.
metrics:
  # Use "[::]" if the nodes have only IPv6, or 127.0.0.1 to keep the port to the node.
  address: 0.0.0.0
  port: 9179

# This needs the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}

# The folder on each node that keeps sessions, tables and alerts across restarts. It stays after an uninstall.
stateHostPath: /var/lib/bgp-inspect-pod

resources:
  requests:
    cpu: 20m
    memory: 96Mi
  limits:
    memory: 512Mi

# Some runtimes' default profile allows the bpf system call only with CAP_SYS_ADMIN.
# Use RuntimeDefault if yours allows it with CAP_BPF.
seccompProfile:
  type: Unconfined

# A tainted node speaks BGP too.
tolerations:
  - operator: Exists
nodeSelector:
  kubernetes.io/os: linux
affinity: {}
priorityClassName: ""
podAnnotations: {}
podLabels: {}

# The nodes that may be without a ready sensor during an upgrade.
maxUnavailable: 10%
