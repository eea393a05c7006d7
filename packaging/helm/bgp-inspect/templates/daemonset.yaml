apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "bgp-inspect.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "bgp-inspect.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "bgp-inspect.selector" . | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: {{ .Values.maxUnavailable }}
  # The sensor takes up to 15 seconds to find a session that it cannot see, and is ready until then.
  minReadySeconds: 45
  template:
    metadata:
      labels:
        {{- include "bgp-inspect.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        # A new configuration replaces the pods.
        checksum/config: {{ .Values.config | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The sensor writes its tables when it stops.
      terminationGracePeriodSeconds: 120
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      {{- range $key := list "nodeSelector" "affinity" "tolerations" }}
      {{- with get $.Values $key }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: sensor
          image: {{ include "bgp-inspect.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            - --config=/etc/bgp-inspect/config.toml
            - --state-dir=/var/lib/bgp-inspect
            {{- range .Values.interfaces }}
            - {{ printf "--interface=%s" . | quote }}
            {{- end }}
            - --hook={{ .Values.hook }}
            - --ring-size={{ .Values.ringSize }}
            - --backlog-size={{ .Values.backlogSize }}
            - "--metrics={{ .Values.metrics.address }}:{{ .Values.metrics.port }}"
            {{- range .Values.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          {{- with .Values.env }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - name: metrics
              containerPort: {{ .Values.metrics.port }}
          securityContext:
            # Kubernetes gives added capabilities to no other user.
            runAsUser: 0
            privileged: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, PERFMON]
            {{- with .Values.seccompProfile }}
            seccompProfile:
              {{- toYaml . | nindent 14 }}
            {{- end }}
          # `stats` is answered by the thread that judges, and only once the programs are attached.
          startupProbe:
            exec:
              command: [/usr/bin/bgp-inspect, stats]
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            exec:
              command: [/usr/bin/bgp-inspect, stats]
            periodSeconds: 30
            timeoutSeconds: 10
          # A blind sensor is not ready. It is not restarted, as that would mend nothing.
          readinessProbe:
            httpGet:
              {{- if not (has .Values.metrics.address (list "0.0.0.0" "[::]")) }}
              host: {{ trimAll "[]" .Values.metrics.address | quote }}
              {{- end }}
              port: metrics
              path: /healthz
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 2
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          volumeMounts:
            - name: config
              mountPath: /etc/bgp-inspect
              readOnly: true
            - name: state
              mountPath: /var/lib/bgp-inspect
            - name: socket
              mountPath: /run/bgp-inspect
            - name: tmp
              mountPath: /tmp
            {{- range $index, $name := .Values.secrets }}
            - name: secret-{{ $index }}
              mountPath: /etc/secrets/{{ $name }}
              readOnly: true
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "bgp-inspect.name" . }}
        - name: state
          hostPath:
            path: {{ .Values.stateHostPath | quote }}
            type: DirectoryOrCreate
        - name: socket
          emptyDir: {}
        - name: tmp
          emptyDir: {}
        {{- range $index, $name := .Values.secrets }}
        - name: secret-{{ $index }}
          secret:
            secretName: {{ $name | quote }}
            defaultMode: 0400
        {{- end }}
