"""The `kubeloop` command, which is also installed as the kubectl plugin `kubectl loop`."""
