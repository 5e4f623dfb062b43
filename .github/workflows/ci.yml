name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Each entry is filed under all that it depends on, so any earlier cache is safe to start from.
      - uses: actions/cache@v4
        with:
          path: ~/.cache/muonpool
          key: muonpool-checks-${{ github.sha }}
          restore-keys: muonpool-checks-
      - run: bash .ci/run
      - name: Publish the summary
        if: always()
        run: if [ -f reports/validate/summary.md ]; then cat reports/validate/summary.md >> "$GITHUB_STEP_SUMMARY"; fi
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: validate
          path: reports/validate

  libraries:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", environment: lowest }
          - { python: "3.x", environment: tests }
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      - uses: actions/cache@v4
        with:
          path: ~/.cache/muonpool
          key: muonpool-${{ matrix.environment }}-${{ github.sha }}
          restore-keys: muonpool-${{ matrix.environment }}-
      - run: pip install tox
      - run: tox -e ${{ matrix.environment }}

  regress:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/cache@v4
        with:
          path: ~/.cache/muonpool
          key: muonpool-regress-${{ github.sha }}
          restore-keys: muonpool-regress-
      - run: pip install .
      - run: muonpool regress --base "$BASE"
        env:
          BASE: ${{ github.event.pull_request.base.sha }}
      - name: Publish the summary
        if: always()
        run: if [ -f reports/regress/summary.md ]; then cat reports/regress/summary.md >> "$GITHUB_STEP_SUMMARY"; fi
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: regress
          path: reports/regress
