name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  # Nothing is installed but Python, as on a newcomer's laptop.
  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v7
        with: {persist-credentials: false}
      - uses: actions/setup-python@v7
        with: {python-version: "3.13"}
      - run: make test

  every-suite:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: python:3.11-bookworm
      options: --init  # reaps the processes that the tests orphan
    steps:
      - uses: actions/checkout@v7
        with: {persist-credentials: false}
      - run: make debian-packages
      - run: make coverage

  packaging:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v7
        with: {persist-credentials: false}
      - uses: actions/setup-python@v7
        with: {python-version: "3.13"}
      - uses: azure/setup-helm@v5
      - uses: mamba-org/setup-micromamba@v3
      - run: make lint-workflows docs dist
