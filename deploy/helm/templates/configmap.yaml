apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "credlane.metadata" . | nindent 2 }}
data:
  credlane.toml: |
    {{- include "credlane.config" . | nindent 4 }}
