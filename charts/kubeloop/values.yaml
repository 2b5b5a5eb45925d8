# values.schema.json is made from this file by `make generate`, and refuses any key that is not here.

image:
  # No image is published: build one from the Dockerfile, push it, and name it here.
  repository: localhost/kubeloop
  # Empty: the chart's appVersion.
  tag: ""
  # sha256:..., used in place of the tag.
  digest: ""
  pullPolicy: IfNotPresent

# For the operator's image, as [{name: my-secret}]. A Workflow names its own in `pod`.
imagePullSecrets: []

# One replica leads, and the others stand by.
replicaCount: 2

# Empty: all namespaces, with a ClusterRole. Otherwise only these, with a Role in each. They must exist, and no other
# release may watch them.
watchNamespaces: []

crds:
  # Install the CRDs, and upgrade them with the chart. Only one release in a cluster can.
  enabled: true
  # Leave them at an uninstall. Deleting them deletes every Workflow, with its Jobs, results and workspace.
  keep: true

operator:
  # A static busybox, for steps with `injectShell`. It is pulled in the Workflow's namespace.
  helperImage: busybox:1.37-musl
  # A static rclone and a shell, for steps that use object storage. It is pulled in the Workflow's namespace.
  storageImage: rclone/rclone:1.73.3
  # Jobs in flight for a Workflow that sets no `maxJobs`.
  maxJobs: 200
  # The most that a Workflow's `maxJobs` can be.
  maxJobsCeiling: 1000
  # What one run may store in ConfigMaps, compressed.
  storageBudgetMiB: 64
  # How long a step's bad image or config may be mended before the attempt fails.
  startTimeout: 5m
  # Such as 10m: give up a step's pod whose node has not responded for this long, and start the step again. The first
  # pod may still be running. Empty waits until the node returns or is removed.
  unresponsiveNodeTimeout: ""
  # Such as 7d: delete a finished Workflow that sets no `ttl` after this long. Empty keeps it.
  defaultTtl: ""
  # debug, info, warning or error.
  logLevel: info

lease:
  # Empty: the Deployment's name.
  name: ""
  # Empty: the release's namespace.
  namespace: ""
  # How long a standby waits for a silent leader. A leader that is told to stop hands over at once.
  seconds: 15

rbac:
  # Give the operator's service account its rights.
  create: true
  # Make the ClusterRoles NAME-view, NAME-edit and NAME-answer, for people.
  userRoles: true
  # Add the first two to the built-in roles view, edit and admin.
  aggregate: true

serviceAccount:
  create: true
  # Empty: the Deployment's name. Required if `create` is false.
  name: ""
  annotations: {}

admissionPolicy:
  # Refuse an Answer whose `by` names anyone but its creator. Without this, `by` proves nothing.
  enabled: true

metrics:
  # Serves /metrics, and /healthz and /readyz for the probes.
  port: 8080
  service:
    enabled: true
    annotations: {}
  # Needs the Service, and the Prometheus operator's CRDs.
  serviceMonitor:
    enabled: false
    # Labels that your Prometheus selects ServiceMonitors by.
    labels: {}
    interval: 30s
    scrapeTimeout: 10s

# Made only for two or more replicas.
podDisruptionBudget:
  enabled: true
  # A number or a percentage.
  maxUnavailable: 1

# Memory grows with the lists and outputs of the runs in progress, so there is no limit by default.
resources:
  requests: {cpu: 100m, memory: 192Mi}

# The probes' timing. Their paths and port are fixed.
startupProbe: {periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 120}
livenessProbe: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6}
readinessProbe: {periodSeconds: 5, timeoutSeconds: 5, failureThreshold: 3}

# Together these meet the `restricted` Pod Security level. The user is the image's, 65532, unless the platform sets one.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# Placement of the operator's pods, as in a PodSpec.
nodeSelector:
  kubernetes.io/os: linux
tolerations: []
# Empty: the replicas prefer different nodes.
affinity: {}
topologySpreadConstraints: []
priorityClassName: ""

# On the operator's pods.
podLabels: {}
podAnnotations: {}
# On every object of the release.
commonLabels: {}

# Added to the operator's container and pod. Arguments come after the chart's own.
extraArgs: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# Objects are named RELEASE-kubeloop, or RELEASE if that contains "kubeloop". The first replaces "kubeloop" in that
# rule, and the second the whole name.
nameOverride: ""
fullnameOverride: ""
