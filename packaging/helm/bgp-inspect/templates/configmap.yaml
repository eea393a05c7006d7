apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "bgp-inspect.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "bgp-inspect.labels" . | nindent 4 }}
data:
  config.toml: {{ .Values.config | toJson }}
