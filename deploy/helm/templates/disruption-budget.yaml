apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "credlane.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "credlane.selector" . | nindent 6 }}
