name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

# Each entry of muonpool's cache is filed under all that it depends on, so any earlier cache is safe to start from.
# Only main saves one, since a pull request can read main's and no other branch could read the pull request's.
jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: all, python: "3.11", command: bash .ci/run }
          - { name: lowest, python: "3.11", command: pip install tox && tox -e lowest }
          - { name: latest, python: "3.x", command: pip install tox && tox -e tests }
    name: checks (${{ matrix.name }})
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          check-latest: true
      # A key that exists is not saved again, so each job saves one cache a week.
      - id: week
        run: date -u +number=%G-%V >> "$GITHUB_OUTPUT"
      - id: cache
        uses: actions/cache/restore@v5
        with:
          path: ~/.cache/muonpool
          key: muonpool-${{ matrix.name }}-${{ steps.week.outputs.number }}
          restore-keys: muonpool-${{ matrix.name }}-
      - run: ${{ matrix.command }}
      - if: github.event_name == 'push' && steps.cache.outputs.cache-hit != 'true'
        uses: actions/cache/save@v5
        with:
          path: ~/.cache/muonpool
          key: ${{ steps.cache.outputs.cache-primary-key }}
      - name: Publish the summary
        if: always()
        run: if [ -f reports/validate/summary.md ]; then cat reports/validate/summary.md >> "$GITHUB_STEP_SUMMARY"; fi
      - uses: actions/upload-artifact@v6
        if: always() && matrix.name == 'all'
        with:
          name: validate
          path: reports/validate
      - uses: actions/upload-artifact@v6
        if: matrix.name == 'all'
        with:
          name: manual
          path: reports/site

  regress:
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      # The checkout is the merge of the pull request into main. Its first parent is that very state of main.
      - uses: actions/checkout@v6
        with:
          fetch-depth: 2
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/cache/restore@v5
        with:
          path: ~/.cache/muonpool
          key: muonpool-regress-${{ hashFiles('**/*.py', 'recon/**', 'validation/**') }}
          restore-keys: muonpool-regress-
      - run: pip install .
      - run: muonpool regress --base HEAD^1
      - name: Publish the summary
        if: always()
        run: if [ -f reports/regress/summary.md ]; then cat reports/regress/summary.md >> "$GITHUB_STEP_SUMMARY"; fi
      - uses: actions/upload-artifact@v6
        if: always()
        with:
          name: regress
          path: reports/regress

  # Makes main's side of `regress` for the pull requests. It starts from an empty cache, so that each one stays small.
  regress-base:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - id: cache
        uses: actions/cache/restore@v5
        with:
          path: ~/.cache/muonpool
          key: muonpool-regress-${{ hashFiles('**/*.py', 'recon/**', 'validation/**') }}
          lookup-only: true
      - if: steps.cache.outputs.cache-hit != 'true'
        run: pip install . && muonpool regress --base HEAD --all
      - if: steps.cache.outputs.cache-hit != 'true'
        uses: actions/cache/save@v5
        with:
          path: ~/.cache/muonpool
          key: ${{ steps.cache.outputs.cache-primary-key }}
