# A tag such as v1.2.3 builds and tests the wheels, and then publishes them. A run by hand only builds.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  sdist:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: The tag must name the declared version
        if: github.event_name == 'push'
        run: grep --fixed-strings --line-regexp "version = \"${GITHUB_REF_NAME#v}\"" pyproject.toml
      - run: pipx run build --sdist
      - uses: actions/upload-artifact@v4
        with:
          name: dist-sdist
          path: dist/*.tar.gz

  wheels:
    needs: sdist
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15-intel, macos-15]
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: dist-sdist
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install "cibuildwheel~=4.4"
      # Building from the sdist proves that it is complete. The options are in pyproject.toml.
      - run: python -m cibuildwheel --output-dir dist ./zmscd-*.tar.gz
      - uses: actions/upload-artifact@v4
        with:
          name: dist-${{ matrix.runner }}
          path: dist/*.whl

  # Cross-built, so that the compiler and its options are those that .ci/windows tests.
  windows-wheels:
    needs: sdist
    runs-on: ubuntu-24.04
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13", "3.14"]
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: dist-sdist
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - uses: mamba-org/setup-micromamba@v2
      - run: tar -xzf zmscd-*.tar.gz --strip-components=1
      - run: .ci/windows --wheel-only
      - uses: actions/upload-artifact@v4
        with:
          name: dist-windows-${{ matrix.python }}
          path: build/windows-${{ matrix.python }}/dist/*.whl

  windows-tests:
    needs: windows-wheels
    runs-on: windows-2025
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12", "3.13", "3.14"]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: dist-sdist
      - uses: actions/download-artifact@v5
        with:
          name: dist-windows-${{ matrix.python }}
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: tar -xzf zmscd-*.tar.gz --strip-components=1
      - run: python -m pip install "$(echo zmscd-*.whl)[test]"
      # The real series are not in the repository, and their tests may skip only where CI is unset.
      - run: CI='' pytest -n auto

  publish:
    needs: [wheels, windows-tests]
    if: github.event_name == 'push'
    runs-on: ubuntu-24.04
    environment: pypi
    permissions:
      id-token: write # PyPI's trusted publishing
    steps:
      - uses: actions/download-artifact@v5
        with:
          pattern: dist-*
          merge-multiple: true
          path: dist
      - run: pipx run twine check --strict dist/*
      - uses: pypa/gh-action-pypi-publish@release/v1
