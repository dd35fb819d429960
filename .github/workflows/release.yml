# Builds the wheels and the binaries, has each fit an image, and for a tag drafts a release with them.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    name: ${{ matrix.target }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          # A binary needs the glibc that it was built with or a later one, so these are old on purpose.
          - { os: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { os: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { os: macos-15, target: aarch64-apple-darwin }
          - { os: macos-15-intel, target: x86_64-apple-darwin }
          - { os: windows-2022, target: x86_64-pc-windows-msvc }
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install Rust, and a CMake that can build HDF5
        run: |
          rustup toolchain install stable --profile minimal
          rustup default stable
          python -m pip install "cmake>=3.26"

      - name: Build the binary
        run: |
          cargo install --path . --locked --features static-hdf5 --root installed --target-dir "$RUNNER_TEMP/binary"
          python scripts/smoke_test.py installed/bin/flimgrid*
          mkdir dist "flimgrid-$TARGET"
          cp installed/bin/flimgrid* README.md CHANGELOG.md LICENSE-* "flimgrid-$TARGET"
          if [ "$RUNNER_OS" = Windows ]; then
            7z a "dist/flimgrid-$TARGET.zip" "flimgrid-$TARGET"
          else
            tar czf "dist/flimgrid-$TARGET.tar.gz" "flimgrid-$TARGET"
          fi

      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          args: --release --locked --out dist
          manylinux: "2_28"
      - name: Try the wheel
        run: |
          python -m pip install dist/*.whl
          python scripts/smoke_test.py

      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist
          if-no-files-found: error

  source:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - name: Build the source package, and install from it
        run: |
          rustup toolchain install stable --profile minimal
          rustup default stable
          python -m pip install "maturin>=1.9.4,<2"
          maturin sdist --out dist
          python -m pip install dist/*.tar.gz
          python scripts/smoke_test.py
      - uses: actions/upload-artifact@v4
        with:
          name: source
          path: dist
          if-no-files-found: error

  release:
    if: github.ref_type == 'tag'
    needs: [build, source]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          test -e "dist/flimgrid-${GITHUB_REF_NAME#v}.tar.gz" || { echo "The tag is not the version in Cargo.toml."; exit 1; }
          gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --draft --verify-tag --notes "See CHANGELOG.md."
