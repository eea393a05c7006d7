{{- define "bgp-inspect.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "bgp-inspect.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "bgp-inspect.labels" -}}
{{ include "bgp-inspect.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{- define "bgp-inspect.image" -}}
{{- $remedy := "set image.repository: no public registry has the image, so push the one from `cargo xtask dist --all` to yours" -}}
{{ required $remedy .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
