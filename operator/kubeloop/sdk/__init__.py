"""The public Python API, which `kubeloop/__init__.py` exports. It sits on the same code as the commands."""
