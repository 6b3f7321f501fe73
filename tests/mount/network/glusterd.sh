#!/usr/bin/env bash
# Runs Gluster's management daemon as the first process of new mount, network and PID namespaces.
# All that it and its bricks keep goes below ./gluster.
set -euo pipefail
address=$1

# Copies of the tests' mounts would keep their daemons from ending.
{ findmnt -ln -o TARGET | grep /twillfs-test- | tac |
    xargs -r -d '\n' umount --lazy --no-canonicalize --internal-only; } || true

mkdir -p gluster/{run,lib/glusterd,log/glusterfs}
mount --no-mtab --bind gluster/run /run
mount --no-mtab --bind gluster/lib /var/lib
mount --no-mtab --bind gluster/log /var/log

# Gluster takes no brick on 127.0.0.1.
ip link set lo up
ip address add "$address/32" dev lo

cat >gluster/glusterd.vol <<EOF
volume management
    type mgmt/glusterd
    option working-directory /var/lib/glusterd
    option transport-type socket
end-volume
EOF
# The program goes by its name.
ln -s "$(command -v glusterfsd)" gluster/glusterd
gluster/glusterd --no-daemon --volfile gluster/glusterd.vol &
echo $! >gluster/glusterd.pid
wait $!
