#!/usr/bin/env bash
# Builds the guest for run.sh: a minimal Debian with its own kernel, systemd, mail agent and NFS server.
# DIRECTORY gets root.img, vmlinuz and initrd.img, and appears only once it is complete.
set -euo pipefail

if (($# < 2 || $# > 3)); then
    echo "usage: build-image.sh SUITE DIRECTORY [MIRROR]" >&2
    exit 2
fi
suite=$1
directory=$2
packages=(
    linux-image-amd64 initramfs-tools systemd-sysv udev dbus kmod qemu-guest-agent
    dma e2fsprogs fuse3 iproute2 nfs-kernel-server procps
)

mkdir -p "$(dirname "$directory")"
scratch=$(mktemp --directory "$directory.XXXXXX")
trap 'rm -rf --one-file-system "$scratch"' EXIT
root=$scratch/root

# These settings are in place before the packages, so that the initramfs is small from the start.
mkdir -p "$root"/etc/{initramfs-tools/conf.d,dpkg/dpkg.cfg.d} "$scratch/image"
echo MODULES=list >"$root/etc/initramfs-tools/conf.d/modules"
echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"

# The mount namespace keeps what debootstrap mounts from outliving it.
unshare --mount debootstrap --variant=minbase --include="$(IFS=, && echo "${packages[*]}")" \
    "$suite" "$root" "${@:3}"

printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >>"$root/etc/initramfs-tools/modules"
chroot "$root" update-initramfs -u
echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
: >"$root/etc/resolv.conf"
# Nothing is to wake up in the middle of a scenario.
chroot "$root" systemctl mask apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer \
    e2scrub_all.timer e2scrub_reap.service fstrim.timer
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*

cp "$root"/boot/vmlinuz-* "$scratch/image/vmlinuz"
cp "$root"/boot/initrd.img-* "$scratch/image/initrd.img"
mke2fs -q -t ext4 -d "$root" "$scratch/image/root.img" 2G
chmod -R a+rX "$scratch/image"
mv "$scratch/image" "$directory"
