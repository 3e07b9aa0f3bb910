apiVersion: v2
name: credlane
description: credlane as a replicated gateway that adds each upstream's credential to plain HTTP
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
