#!/usr/bin/env bash
# Lists what scripts may rely on in a twillfs binary: its commands, flags, mount options, JSON
# fields and metrics. tests/mount/cli/released_interface.rs requires every line that the latest
# release printed.
#
# Run it as root in an empty directory, and keep the output at each release:
#
#   list.sh TWILLFS_BINARY >VERSION.txt
set -euo pipefail

if (($# != 1)); then
    echo "usage: list.sh TWILLFS_BINARY" >&2
    exit 2
fi
export LC_ALL=C COLUMNS=1000
mkdir -p interface/{bin,mnt}
for name in twillfs mount.twillfs mount.fuse.twillfs umount.fuse{,blk}.twillfs; do
    ln -s "$(realpath -e "$1")" "interface/bin/$name"
done
cd interface
PATH=$PWD/bin:$PATH
trap 'if findmnt --mountpoint mnt >/dev/null; then umount -l mnt; fi' EXIT

# commands PROGRAM WORD...: that command, its flags and their values, and the commands below it.
commands() {
    local help word
    help=$("$@" -h) || return 0
    echo "command $*"
    awk -v command="$*" '
        /^[A-Z]/ { section = $1 }
        (section == "Options:" || section == "Arguments:") && /^ +[-<[]/ {
            sub(/^ +/, "")
            split($0, columns, /  +/)
            name = section == "Options:" ? columns[1] : "ARGUMENT"
            gsub(/<[^>]*>/, "VALUE", name)
            short = substr(name, 1, 2)
            if (sub(/^-., /, "", name)) print "flag", command, short
            if (section == "Options:") print "flag", command, name
            if (match($0, /\[possible values: [^]]*/)) {
                count = split(substr($0, RSTART + 18, RLENGTH - 18), values, ", ")
                for (i = 1; i <= count; i++) print "value", command, name, values[i]
            }
        }' <<<"$help"
    while read -r word _; do
        if [[ $word != help ]]; then commands "$@" "$word"; fi
    done < <(sed -n '/^Commands:/,/^$/{/^  /p}' <<<"$help")
}

# The flags that mount(8) and umount(8) pass to their helpers, which the help does not show.
helper_flags() {
    local flag words
    for flag in mount.twillfs\ {-n,-v,-ttwillfs} umount.fuse.twillfs\ {-n,-v,-ttwillfs,-r,-f}; do
        read -ra words <<<"$flag"
        if "${words[@]}" -h &>/dev/null; then echo "flag $flag"; fi
    done
}

# An option is accepted if the mount gets as far with it as without: to find that there is no pool.
mount_options() {
    local option plain
    plain=$(twillfs mount -f absent mnt 2>&1) || true
    for option in ro rw degraded allow_other {,no}{dev,suid,exec} {,a,dir}sync cache={65536k,1.5G} \
        {commit,io_timeout}={5,0.5} spare_after={0,600} on_event=/bin/true {x,X}-any=thing \
        defaults {,no}auto nofail _netdev {,no}user user=name users owner group comment=text \
        {,no}{atime,relatime,strictatime,diratime,lazytime,iversion,mand} silent loud acl \
        {,no}{syncfs,symfollow} allow_{suid,dev} defragment={auto,never} \
        user_xattr default_permissions no_such_option; do
        if [[ $(twillfs mount -f -o "$option" absent mnt 2>&1) == "$plain" ]]; then
            echo "mount option $option"
        else
            echo "refused mount option $option"
        fi
    done
}

# fields NAME: each field of the JSON documents on standard input, with all the types that it had.
fields() {
    jq --slurp --raw-output --arg name "$1" '
        [.[] | paths as $path | {
            field: $path | map(if type == "number" then "[]" else "." + . end) | add,
            type: getpath($path) | type
        }]
        | group_by(.field)[]
        | "field \($name) \(.[0].field) \(map(.type) | unique | join("|"))"'
}

# Each metric on standard input with its type and labels, and all the states that it knows.
metrics() {
    jq --raw-input --null-input --raw-output '
        [inputs] as $lines
        | ($lines[] | capture("^# TYPE (?<rest>.*)") | "metric \(.rest)"),
          ([$lines[] | capture("^(?<name>\\w+)\\{(?<labels>.*)\\}")] | group_by(.name)[]
           | .[0].name as $name
           | (.[] | "labels \($name) \([.labels | scan("(\\w+)=\"")[]] | sort | join(","))"),
             ([.[].labels | scan("\\bstate=\"([^\"]*)")[]] | unique | select(length > 0)
              | "states \($name) \(join("|"))"))'
}

# look WHEN POOL...
look() {
    local code=0
    twillfs status --json "${@:2}" >>status.json || code=$?
    twillfs status --prometheus "${@:2}" >>status.prom || true
    echo "status when $1: exit code $code"
}

control() {
    if twillfs jobs mnt "$@" >&2; then echo "command twillfs jobs POOL $*"; fi
}

# Takes a pool through enough states that every field of its status has had each of its types.
status() {
    twillfs create d{0..4} >&2
    look unmounted d?
    twillfs mount d? mnt
    seq 100000 >mnt/file
    twillfs scrub mnt --wait >&2
    look scrubbed mnt
    # A latency is null or not by chance, since the pool may or may not be idle.
    twillfs iostat mnt --interval 0.1 --count 2 --json | fields iostat | grep -v latency_seconds
    twillfs snapshot create mnt --name first >&2
    mv mnt/file mnt/renamed
    twillfs snapshot list mnt --json | fields "snapshot list"
    twillfs snapshot diff mnt --from first --json | fields "snapshot diff"
    control limit 1
    control pause
    twillfs convert mnt --code short >&2
    look converting mnt
    twillfs unmount mnt

    mv d4 away
    twillfs mount -o ro d? mnt
    look "a backend is missing" mnt
    twillfs unmount mnt
    mv away d4

    twillfs mount d? mnt
    control cancel
    control limit none
    control resume
    twillfs wait mnt >&2
    find d?/segments -type f -exec shred --exact --iterations 1 {} +
    twillfs scrub mnt --wait >&2 || true
    look damaged mnt
    twillfs unmount mnt

    fields status <status.json
    metrics <status.prom
}

{
    commands twillfs
    for helper in bin/*mount*; do commands "${helper#bin/}"; done
    helper_flags
    mount_options
    status
    for code in code56 short pcode rdp xcode evenodd; do
        for backends in 5 6 7; do
            if twillfs codes show $code --backends $backends --json >>show.json; then
                echo "command twillfs codes show $code --backends $backends"
            fi
        done
    done
    fields "codes show" <show.json
    for backends in 5 6 7; do
        twillfs codes compare --backends $backends --json
    done | fields "codes compare"
} | sort --unique
