{{- if .Values.metrics.service.enabled }}
apiVersion: v1
kind: Service
metadata:
  name: {{ include "kubeloop.fullname" . }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubeloop.labels" . | nindent 4 }}
  {{- with .Values.metrics.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  selector: {{- include "kubeloop.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: {{ int64 .Values.metrics.port }}, targetPort: metrics}
{{- end }}
{{- if .Values.metrics.serviceMonitor.enabled }}
{{- if not .Values.metrics.service.enabled }}
{{- fail "metrics.serviceMonitor.enabled needs metrics.service.enabled" }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "kubeloop.fullname" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "kubeloop.labels" . | fromYaml) .Values.metrics.serviceMonitor.labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "kubeloop.selector" . | nindent 6 }}
  endpoints:
    - port: metrics
      path: /metrics
      # Keeps the `namespace` of a CronWorkflow's metrics, which would otherwise become the operator's.
      honorLabels: true
      interval: {{ .Values.metrics.serviceMonitor.interval }}
      scrapeTimeout: {{ .Values.metrics.serviceMonitor.scrapeTimeout }}
{{- end }}
