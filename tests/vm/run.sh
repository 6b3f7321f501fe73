#!/usr/bin/env bash
# Tests twillfs under Debian's own kernel and systemd, in a virtual machine with no network.
#
# Every scenario, with a release build:   tests/vm/run.sh
# Some scenarios, with a given binary:    tests/vm/run.sh --binary /usr/bin/twillfs nfs_export
#
# The first run builds the guest's image, for which it calls sudo. TWILLFS_VM_SUITE names the Debian
# release, whose C library must be as new as the binary needs, and TWILLFS_VM_MIRROR its mirror.
set -euo pipefail
top=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
# shellcheck source=tests/install.sh
source "$top/tests/install.sh"
export PATH=$PATH:/usr/sbin:/sbin

install_packages debian-archive-keyring debootstrap e2fsprogs python3 qemu-system-x86 qemu-utils

# A change to the recipe makes a new image.
suite=${TWILLFS_VM_SUITE:-bookworm}
recipe=$top/tests/vm/build-image.sh
images=${XDG_CACHE_HOME:-~/.cache}/twillfs/vm
image=$images/$suite-$(sha256sum "$recipe" | head -c 12)
if [[ ! -d $image ]]; then
    mkdir -p "$images"
    echo "Building $image; its log is $image.log"
    as_root timeout 1h "$recipe" "$suite" "$image" ${TWILLFS_VM_MIRROR:+"$TWILLFS_VM_MIRROR"} \
        &>"$image.log"
fi

exec python3 -B -u "$top/tests/vm/main.py" --image "$image" "$@"
