# Shared by the set-up scripts. Everything they say goes to standard error, so results stay clean.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

say() { echo "hoadi set-up: $*" >&2; }
die() { say "$*"; exit 1; }

# Prints the first of these that there is. An activated conda is a shell function, and leaves its path in a variable.
conda_program() {
    local name
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do type -P "$name" && return; done
    return 1
}

missing_packages() {
    local package
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || echo "$package"
    done
}

# Whether these Debian packages are there, or this user can install them. Only an administrator is asked for a password.
may_apt_install() {
    command -v apt-get >/dev/null || return 1
    [[ $EUID == 0 || -z $(missing_packages "$@") ]] && return
    command -v sudo >/dev/null || return 1
    sudo -n true 2>/dev/null || [[ -t 2 && " $(id -nG) " =~ \ (sudo|admin|wheel)\  ]]
}

# Install those of the named Debian packages that are missing.
apt_install() {
    command -v apt-get >/dev/null || die "this needs Debian or Ubuntu. docs/install.md has the other ways."
    local missing sudo=()
    mapfile -t missing < <(missing_packages "$@")
    ((${#missing[@]})) || return 0
    may_apt_install "$@" || die "ask an administrator to run: apt-get install ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    say "installing with apt: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq >&2 || say "apt-get update failed; trying the lists already here"
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null >&2
}
