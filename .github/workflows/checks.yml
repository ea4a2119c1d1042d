name: Checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    name: ${{ matrix.task }} on ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.x"]
        task: [installed, test]
        include:
          - { system: ubuntu-latest, python: "3.12", task: installed }
          - { system: ubuntu-latest, python: "3.13", task: installed }
          - { system: ubuntu-latest, python: "3.14", task: installed }
          - { system: ubuntu-latest, python: "3.11", task: test-long }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - run: python scripts/run.py ${{ matrix.task }} --this-python
