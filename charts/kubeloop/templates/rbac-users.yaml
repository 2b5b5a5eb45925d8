{{- if .Values.rbac.userRoles }}
{{- $name := include "kubeloop.fullname" . }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-view
  labels:
    {{- include "kubeloop.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - apiGroups: [kubeloop.dev]
    resources: [workflows, cronworkflows, workflowtemplates, answers]
    verbs: [get, list, watch]
---
# No status: only the operator writes that.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-edit
  labels:
    {{- include "kubeloop.labels" . | nindent 4 }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  - apiGroups: [kubeloop.dev]
    resources: [workflows, cronworkflows, workflowtemplates, answers]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
# For people who may answer a wait, and may not start or change a run.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-answer
  labels: {{- include "kubeloop.labels" . | nindent 4 }}
rules:
  - apiGroups: [kubeloop.dev]
    resources: [workflows]
    verbs: [get, list, watch]
  - apiGroups: [kubeloop.dev]
    resources: [answers]
    verbs: [get, list, watch, create]
{{- end }}
