apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "kubeloop.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubeloop.labels" . | nindent 4 }}
spec:
  replicas: {{ int64 .Values.replicaCount }}
  # A standby counts as ready, so an old pod goes only once a new one can take over.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- include "kubeloop.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "kubeloop.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "kubeloop.serviceAccount" . }}
      automountServiceAccountToken: true
      enableServiceLinks: false
      containers:
        - name: operator
          image: {{ include "kubeloop.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            {{- range .Values.watchNamespaces }}
            - --namespace={{ . }}
            {{- end }}
            - --helper-image={{ .Values.operator.helperImage }}
            {{- with .Values.operator.storageImage }}
            - --storage-image={{ . }}
            {{- end }}
            - --max-jobs={{ int64 .Values.operator.maxJobs }}
            - --max-jobs-ceiling={{ int64 .Values.operator.maxJobsCeiling }}
            - --storage-budget-mib={{ int64 .Values.operator.storageBudgetMiB }}
            - --start-timeout={{ .Values.operator.startTimeout }}
            {{- with .Values.operator.unresponsiveNodeTimeout }}
            - --unresponsive-node-timeout={{ . }}
            {{- end }}
            {{- with .Values.operator.defaultTtl }}
            - --default-ttl={{ . }}
            {{- end }}
            - --log-level={{ .Values.operator.logLevel }}
            - --lease-name={{ include "kubeloop.leaseName" . }}
            - --lease-namespace={{ include "kubeloop.leaseNamespace" . }}
            - --lease-seconds={{ int64 .Values.lease.seconds }}
            - --metrics-port={{ int64 .Values.metrics.port }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ int64 .Values.metrics.port }}}
          {{- range $probe, $path := dict "startupProbe" "/healthz" "livenessProbe" "/healthz" "readinessProbe" "/readyz" }}
          {{ $probe }}:
            httpGet: {path: {{ $path }}, port: metrics}
            {{- with get $.Values $probe }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          {{- $container := pick .Values "resources" "securityContext" }}
          {{- $_ := set $container "env" .Values.extraEnv }}
          {{- $_ = set $container "volumeMounts" .Values.extraVolumeMounts }}
          {{- range $field, $value := $container }}
          {{- if $value }}
          {{- dict $field $value | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
      {{- $pod := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" "priorityClassName" }}
      {{- $_ = set $pod "securityContext" .Values.podSecurityContext }}
      {{- $_ = set $pod "volumes" .Values.extraVolumes }}
      {{- range $field, $value := $pod }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "kubeloop.selector" . | nindent 20 }}
      {{- end }}
