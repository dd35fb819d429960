#!/bin/sh
# Prints the kernel's registers, spills and waves on an AMD chip, with no card: kernel-statistics.sh [navi21|gfx1100|vega10]
# It needs Mesa's Vulkan drivers and Vulkan's headers, which `make test` installs.
set -eu
cd "$(dirname "$0")/.."
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
FLIMGRID_SHADERS=$folder cargo test --quiet --locked --lib the_shader_translates >&2
cc scripts/kernel_statistics.c -o "$folder/statistics" -lvulkan
VK_ICD_FILENAMES=/usr/share/vulkan/icd.d/radeon_icd.x86_64.json RADV_FORCE_FAMILY=${1:-navi21} \
    "$folder/statistics" "$folder/sum.spv" sum
