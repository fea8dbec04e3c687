# Shared by the set-up scripts. Everything they say goes to standard error, so results stay clean.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

say() { echo "hoadi set-up: $*" >&2; }
die() { say "$*"; exit 1; }

# Install those of the named Debian packages that are missing.
apt_install() {
    command -v apt-get >/dev/null ||
        die "this script needs Debian or Ubuntu. Elsewhere, install petsc4py and run 'pip install .' (docs/install.md)."
    local package missing=() sudo=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || die "ask an administrator to run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    say "installing with apt: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq >&2 || say "apt-get update failed; trying the lists already here"
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null >&2
}
