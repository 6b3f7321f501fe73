# shellcheck shell=bash
# Functions that install what is missing. Source this from the top of the repository.
# Debian packages go to the system; everything else goes to the user's cache, where it outlives
# the checkout.

tools=${XDG_CACHE_HOME:-~/.cache}/twillfs/tools
export PATH=$tools/bin:$PATH

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# install_packages PACKAGE...
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This system has no apt-get, so these must be installed already: $*" >&2
        return
    fi
    local package missing=()
    for package; do
        if [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    if ((${#missing[@]} > 0)); then
        echo "Installing ${missing[*]}"
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

# install_program PROGRAM PACKAGE: one program from a Debian package that would start a server.
install_program() {
    if command -v "$1" >/dev/null; then
        return
    elif apt-cache show "$1" >/dev/null 2>&1 || ! command -v apt-get >/dev/null; then
        install_packages "$1"
        return
    fi
    echo "Installing $1"
    as_root apt-get update -qq
    mkdir -p "$tools/bin"
    (
        cd "$tools" || exit
        apt-get download -qq "$2"
        dpkg-deb --fsys-tarfile "$2"_*.deb | tar -xC bin --strip-components=3 --wildcards "./usr/*bin/$1"
        rm "$2"_*.deb
    )
}

# install_crate PROGRAM VERSION OPT_LEVEL
install_crate() {
    if ! grep -qs "^\"$1 $2 " "$tools/.crates.toml"; then
        echo "Installing $1 $2"
        # Optimising their dependencies would cost more time than it saves.
        local profile options=()
        for profile in profile.dev{,'.package."*"'}; do
            options+=(--config="$profile".{opt-level=0,{debug,debug-assertions,overflow-checks}=false})
        done
        cargo install --quiet --locked --debug --root "$tools" "$1@$2" \
            "${options[@]}" --config "profile.dev.package.$1.opt-level=$3"
    fi
}

# install_python PROGRAM VERSION
install_python() {
    if [[ $("$tools/bin/$1" --version 2>/dev/null) != "$1 $2"* ]]; then
        echo "Installing $1 $2"
        # Clearing it repairs an environment whose Python has gone.
        "$tools/python/bin/pip" --version &>/dev/null || python3 -m venv --clear "$tools/python"
        "$tools/python/bin/pip" install --quiet --disable-pip-version-check "$1==$2"
        mkdir -p "$tools/bin"
        ln -sf "../python/bin/$1" "$tools/bin/$1"
    fi
}
