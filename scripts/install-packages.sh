#!/bin/sh
# Installs the system packages that are missing: those that `build` needs, or `test`.
set -eu
purpose=${1:?usage: install-packages.sh build|test}

if command -v dpkg-query >/dev/null 2>&1; then
    wanted="build-essential pkg-config libhdf5-dev"
    if [ "$purpose" = test ]; then
        # Mesa brings the lavapipe software adapter; Chromium drives the report and brings SwiftShader.
        wanted="$wanted libvulkan1 libvulkan-dev mesa-vulkan-drivers procps"
        # napari's window needs a display, OpenGL, and what Qt loads for X11.
        wanted="$wanted xvfb xauth libgl1 libegl1 libgl1-mesa-dri libdbus-1-3 libfontconfig1 fonts-dejavu-core"
        wanted="$wanted libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0"
        command -v chromium >/dev/null 2>&1 || wanted="$wanted chromium"
        python3 -c 'import ensurepip, venv' 2>/dev/null || wanted="$wanted python3-venv"
    fi
    missing=""
    for package in $wanted; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    if [ -n "$missing" ]; then
        sudo=""
        [ "$(id -u)" = 0 ] || sudo=sudo
        echo "Installing$missing"
        $sudo apt-get update -qq
        # shellcheck disable=SC2086
        $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
    fi
elif command -v brew >/dev/null 2>&1; then
    for package in hdf5 pkgconf; do
        brew list "$package" >/dev/null 2>&1 || brew install "$package"
    done
    if [ "$purpose" = test ] && ! command -v chromium >/dev/null 2>&1; then
        brew install --cask chromium
    fi
elif ! pkg-config --exists hdf5 2>/dev/null; then
    echo "Install HDF5 with its headers, and pkg-config, with your package manager; then try again." >&2
    exit 1
fi

if ! command -v cargo >/dev/null 2>&1; then
    echo "Install Rust 1.95 or later, with rustup; then try again." >&2
    exit 1
fi
