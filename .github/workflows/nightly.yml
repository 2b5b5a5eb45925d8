name: Nightly simulation

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  simulate:
    strategy:
      fail-fast: false
      matrix:
        part: ["00", "25", "50", "75"]
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
        with: {persist-credentials: false}
      - uses: actions/setup-python@v7
        with: {python-version: "3.11"}
      # Each night takes 100,000 new seeds: run 7 takes 700000 to 799999, a quarter in each job.
      - run: make simulate FIRST_SEED=${{ github.run_number }}${{ matrix.part }}000 SEED_COUNT=25000
      - run: .venv/bin/python -m tests.simulation ${{ github.run_number }}${{ matrix.part }}000 5000 --shared
