"""Reads a kubeconfig, and authenticates as kubectl would."""
