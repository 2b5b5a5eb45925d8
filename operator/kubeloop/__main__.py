"""Runs the `kubeloop` command for `python -m kubeloop`."""

from kubeloop.cli.main import main

main()
