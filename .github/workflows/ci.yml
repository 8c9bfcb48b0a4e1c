# Every job calls the Makefile, so that each can be repeated on any machine.
# This workflow has been checked against its schema by `make lint`, but it has never run.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
    inputs:
      gpu_runner:
        description: The label of a Linux runner with an NVIDIA GPU, to run bench-gpu on it
        type: string
        required: false

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

defaults:
  run:
    shell: bash

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", targets: lint docs bench-check test-all }
          - { os: ubuntu-latest, python: "3.11", targets: test-lowest }
          - { os: macos-latest, python: "3.13", targets: demo test }
          - { os: windows-latest, python: "3.12", targets: demo test }
    name: make ${{ matrix.targets }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    env:
      # If this variable of the repository names an index of PyTorch's CPU builds, Linux is spared
      # several gigabytes of CUDA libraries.
      PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_CPU_INDEX }}
    steps:
      - name: Install make, and keep the line endings of the Makefile
        if: runner.os == 'Windows'
        run: |
          choco install make --no-progress
          git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }}

  bench-compare:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 120
    env:
      PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_CPU_INDEX }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The comparison needs the commit that the pull request is based on.
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make bench-compare ARGS=${{ github.event.pull_request.base.sha }}

  bench-gpu:
    if: github.event_name == 'workflow_dispatch' && inputs.gpu_runner != ''
    runs-on: ${{ inputs.gpu_runner }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make bench-gpu
      # The results of the backends that worked are kept even if another one failed.
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: gpu-scaling
          path: docs/gpu/
