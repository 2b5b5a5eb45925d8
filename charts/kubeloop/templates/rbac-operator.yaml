{{- if .Values.rbac.create }}
{{- $name := include "kubeloop.fullname" . }}
{{- /* A Role in each watched namespace, or one ClusterRole. */}}
{{- range $namespace := .Values.watchNamespaces | default (list "") }}
{{- $kind := empty $namespace | ternary "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}-operator
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "kubeloop.labels" $ | nindent 4 }}
rules:
  - apiGroups: [kubeloop.dev]
    resources: [workflows, cronworkflows, answers]
    verbs: [get, list, watch]
  - apiGroups: [kubeloop.dev]
    resources: [workflows/status, cronworkflows/status, answers/status]
    verbs: [patch]
  # It creates the Workflows of a schedule, cancels them for `Replace`, and deletes Workflows for `keep` and `ttl`.
  - apiGroups: [kubeloop.dev]
    resources: [workflows]
    verbs: [create, patch, delete]
  - apiGroups: [kubeloop.dev]
    resources: [workflowtemplates]
    verbs: [get]
  # A patch of its deadline is how a Job is stopped.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, patch, delete]
  # A step's exit and small outputs are in its Pod's status, and large outputs in its log. A patch of its deadline
  # ends the sidecars that were injected into it.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
  # Lists of items, a run's stored state, and a step's files.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, delete]
  # Workspaces.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, create]
  # It reads them to say why a pod does not start.
  - apiGroups: [""]
    resources: [events]
    verbs: [list, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}-operator
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "kubeloop.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}-operator}
subjects:
  - kind: ServiceAccount
    name: {{ include "kubeloop.serviceAccount" $ }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-lease
  namespace: {{ include "kubeloop.leaseNamespace" . | quote }}
  labels: {{- include "kubeloop.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "kubeloop.leaseName" . | quote }}]
    verbs: [get, update]
  # Kubernetes cannot limit a create to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-lease
  namespace: {{ include "kubeloop.leaseNamespace" . | quote }}
  labels: {{- include "kubeloop.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-lease}
subjects:
  - kind: ServiceAccount
    name: {{ include "kubeloop.serviceAccount" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
