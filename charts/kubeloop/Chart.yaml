apiVersion: v2
name: kubeloop
description: "Run a loop on Kubernetes: parallel batches that checkpoint and resume"
type: application
# `make generate` copies these two from pyproject.toml.
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.31.0-0"
keywords: [operator, workflow, batch, loop]
