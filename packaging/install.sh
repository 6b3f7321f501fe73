#!/usr/bin/env bash
# Installs a built twillfs with its mount helpers, manual pages, completions, systemd units and
# examples.
#
#   packaging/install.sh BINARY [PREFIX]      PREFIX is /usr/local unless given
#
# With DESTDIR set, everything goes below that directory instead, as for a package.
set -euo pipefail

if (($# < 1 || $# > 2)) || [[ ! -x $1 ]]; then
    echo "usage: install.sh BINARY [PREFIX], where BINARY is a built twillfs" >&2
    exit 2
fi
binary=$(realpath -- "$1")
prefix=${2:-/usr/local}
root=${DESTDIR:-}$prefix
scripts=$(dirname "${BASH_SOURCE[0]}")/../mountscripts
umask 022

[[ $binary -ef $root/bin/twillfs ]] || install -D "$binary" "$root/bin/twillfs"

# mount(8) looks for its helpers in /sbin, whatever the prefix.
mkdir -p "${DESTDIR:-}/sbin"
for helper in mount.twillfs {mount,umount}.{fuse,fuseblk}.twillfs; do
    ln -sfn "$prefix/bin/twillfs" "${DESTDIR:-}/sbin/$helper"
done

"$binary" manual "$root/share/man/man8"

install_completions() {
    "$binary" completions "$1" | install -D -m 644 /dev/stdin "$root/share/$2"
}
install_completions bash bash-completion/completions/twillfs
install_completions fish fish/vendor_completions.d/twillfs.fish
if [[ $prefix == /usr ]]; then
    install_completions zsh zsh/vendor-completions/_twillfs
else
    install_completions zsh zsh/site-functions/_twillfs
fi

install -D -m 644 -t "$root/lib/systemd/system" "$scripts"/systemd/twillfs-*
examples=$root/share/doc/twillfs/examples
install -D -m 644 -t "$examples" "$scripts"/{systemd/mnt-pool.mount,prometheus/twillfs-*}
