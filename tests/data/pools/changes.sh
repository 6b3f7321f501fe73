# shellcheck shell=bash
# The tree of a stored pool, in three rounds of changes. Each round is made both in the pool and in
# `expected`, on an ordinary filesystem.

last_synced="These bytes were the last to be synced."

# first_changes DIR
first_changes() (
    mkdir -p "$1/folder"
    cd "$1" || exit
    seq 25000 >text
    sync text
    echo small >folder/small
    echo doomed >doomed
    echo bytes >$'not \xff UTF-8'
    touch empty
    ln text folder/link
    ln -s ../text folder/symlink
    ln -s nowhere dangling
    mkfifo fifo
    mknod device c 1 3
    chown 1000:100 folder/small
    chown --no-dereference 1001:101 dangling
    chmod 2750 folder
    setfattr -n user.colour -v blue text
    setfattr -n user.doomed -v soon text
    setfattr -n user.empty folder
    setfattr -n trusted.binary -v 0x00ff00fe empty
    setfacl -m u:1000:rw,g:100:r text
)

# more_changes DIR
more_changes() (
    cd "$1" || exit
    # Holes at the start, in the middle and at the end, all of whole blocks.
    for block in 16 256; do
        seq --equal-width 8192 | dd of=sparse bs=4k seek=$block conv=notrunc status=none
    done
    truncate -s 2M sparse
    seq 30000 45000 >punched
    mkdir shared
    chmod 1777 shared
    setfacl -m u:1001:rwx,d:u:1000:rx,d:g:100:rwx shared
    echo inherited >shared/inherited
    echo program >program
    chmod 4755 program
    setcap cap_net_raw=p program
)

# second_changes DIR
second_changes() (
    cd "$1" || exit
    seq 5000 | dd of=text bs=1000 seek=7 conv=notrunc status=none
    fallocate --punch-hole --offset 16k --length 32k punched
    seq 10000 25000 >late
    truncate -s 70000 late
    sync late
    echo "$last_synced" >carried
    sync carried
    echo patch | dd of=text bs=1 seek=100 conv=notrunc status=none
    sync text
    mv folder/small renamed
    rm doomed
    ln carried shared/carried
    mkdir shared/inner
    setfacl -m u:1002:r,m::r carried
    setfattr -n user.long -v "$(seq 400)" late
    setfattr -x user.doomed text
    local second=10 path
    while read -rd '' path; do
        second=$((second + 1))
        touch --no-dereference -a --date "1969-07-20 20:17:$second.987654321 UTC" "$path"
        touch --no-dereference -m --date "2001-02-03 04:05:$second.123456789 UTC" "$path"
    done < <(find . -print0 | sort -z)
)

# list_inodes MOUNT_POINT: the numbers and times that `expected` cannot have.
list_inodes() (
    cd "$1" || exit
    find files -printf '%i %A@ %C@ %p\n' | sort
)
