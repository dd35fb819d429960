#!/bin/sh
# Runs the kernels' tests for aarch64 under qemu, from Debian on x86-64. Arguments go to `cargo test`.
#
# It needs `rustup target add aarch64-unknown-linux-gnu`, the packages qemu-user, gcc-aarch64-linux-gnu and
# libc6-dev-arm64-cross, and libhdf5-dev:arm64 with its dependencies: installed, or unpacked under ARM64_ROOT.
set -eu
root=${ARM64_ROOT:-}
libraries=$root/usr/lib/aarch64-linux-gnu

# The build script of hdf5-metno-sys loads the library, so it is shown this machine's, of the same version.
export PKG_CONFIG_ALLOW_CROSS=1 FLIMGRID_SKIP_GPU=1
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS="-Clink-arg=-Wl,--allow-shlib-undefined -Clink-arg=-L$libraries/hdf5/serial"
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu -E LD_LIBRARY_PATH=$libraries:$root/lib/aarch64-linux-gnu"
exec cargo test --locked --target aarch64-unknown-linux-gnu --lib "$@" -- lanes:: kernels:: grouping::
