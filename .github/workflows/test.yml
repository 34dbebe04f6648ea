name: Test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e ".[dev]"
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq zsh # The image has the browsers and PowerShell.
        if: runner.os == 'Linux'
      - run: ruff check . && ruff format --check . && mypy --strict trnnm_cli && lint-imports
        if: runner.os == 'Linux'
      - run: trnnm inpaint sample_data/chelsea_damaged.png -o chelsea.restored.png
      - run: python -m pytest -q -n auto --dist worksteal
