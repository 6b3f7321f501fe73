#!/usr/bin/env bash
# Builds a Debian package and prints its path. It needs cargo and dpkg-dev, but not root.
#
#   packaging/build-deb.sh [DIRECTORY]      the package goes to target/debian unless given
set -euo pipefail

top=$(realpath -- "$(dirname "${BASH_SOURCE[0]}")/..")
target=$(realpath -m -- "${CARGO_TARGET_DIR:-$top/target}")
destination=$(realpath -m -- "${1:-$target/debian}")
if ! command -v dpkg-shlibdeps >/dev/null; then
    echo "dpkg-shlibdeps was not found: install the package dpkg-dev" >&2
    exit 1
fi

cargo build --release --locked --manifest-path "$top/Cargo.toml" --target-dir "$target"
version=$("$target/release/twillfs" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)

work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/twillfs
umask 022

DESTDIR=$tree "$top/packaging/install.sh" "$target/release/twillfs" /usr
strip --remove-section=.comment "$tree/usr/bin/twillfs"
gzip -9n "$tree"/usr/share/man/man8/*
manual=$tree/usr/share/doc/twillfs
install -m 644 -t "$manual" "$top"/docs/*.{md,svg} "$top/CHANGELOG.md"
install -D -m 644 -t "$manual/internals" "$top"/docs/internals/*.md
{
    echo "twillfs may be used under the MIT licence below or, at your choice, under the"
    echo "Apache License 2.0, which is in /usr/share/common-licenses/Apache-2.0."
    echo
    cat "$top/LICENSE-MIT"
    echo
    echo "The program includes these libraries, under their own licences:"
    echo
    cargo tree --quiet --locked --manifest-path "$top/Cargo.toml" --edges normal,no-proc-macro \
        --prefix none --format '{p}: {l}' --no-dedupe | grep -v '^twillfs ' | sort -u
} >"$manual/copyright"

mkdir "$tree/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$tree/usr/bin/twillfs")
cat >"$tree/DEBIAN/control" <<EOF
Package: twillfs
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-Local build} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du --summarize --block-size=1024 "$tree" | cut -f 1)
Depends: ${libraries#shlibs:Depends=}, fuse3
Suggests: default-mta | mail-transport-agent
Section: otherosfs
Priority: optional
Description: erasure-coded filesystem for a handful of disks
 twillfs turns a few directories, usually one on each disk, into one FUSE
 filesystem that survives losing any one, two or three of them. A pool can
 grow, shrink and gain a parity while it is mounted.
EOF

package=$destination/twillfs_${version}_$architecture.deb
mkdir -p "$destination"
dpkg-deb --root-owner-group --build "$tree" "$package" >&2
echo "$package"
