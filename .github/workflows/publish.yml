# Publishes a tag such as v1.2.3. JSR and npm must both trust this repository, which "repository" in package.json
# must name.
name: Publish

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    uses: ./.github/workflows/ci.yml

  publish:
    needs: check
    runs-on: ubuntu-latest
    timeout-minutes: 15
    permissions:
      contents: read
      id-token: write
    strategy:
      # Apart, so that one can be run again when only the other went through.
      fail-fast: false
      matrix:
        command: ["npx deno publish", "npm publish --access public"]
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
          fetch-depth: 0
      # Its npm is new enough for trusted publishing.
      - uses: actions/setup-node@v4
        with:
          node-version: 24
      - name: The tag names the package's version
        run: test "$GITHUB_REF_NAME" = "v$(node -p 'require("./package.json").version')"
      - run: node scripts/setup.mjs
      - run: ${{ matrix.command }}
