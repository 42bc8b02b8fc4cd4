name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          # Tests take the release from the history.
          fetch-depth: 0
      # The version in adapters/versions.ts, for scripts/oldest.ts.
      - uses: actions/setup-node@v4
        with:
          node-version: 20.1.0
      - run: echo "OLDEST_NODE=$(command -v node)" >> "$GITHUB_ENV"
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      # As root, so that the tests which make network namespaces run.
      - run: |
          sudo git config --system --add safe.directory "$PWD"
          sudo env "PATH=$PATH" "OLDEST_NODE=$OLDEST_NODE" CI=true bash .ci/run
