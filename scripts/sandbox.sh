# Shared by the checks that start daemons, hosts or ranks to kill. Source it after common.sh.

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_mpi_yield_when_idle=1 # the ranks may outnumber the cores
export PATH=${HOADI_VENV:-$root/.venv}/bin:$PATH:/usr/sbin

say() { echo "${0##*/}: $*" >&2; }

# Install the named packages, then run this script again in a scratch folder and in namespaces of its own.
# There it has no network but its own loopback, and the kernel ends whatever it has started when it ends.
enter_sandbox() {
    if [[ -z ${HOADI_SCRATCH:-} ]]; then
        ((EUID == 0)) || die "this check makes namespaces, so it needs root. Run it with sudo."
        [[ -n ${HOADI_VENV:-} ]] || HOADI_SETUP=apt "$root/scripts/setup" plot
        apt_install iproute2 "$@"
        unshare --net --pid --fork true || die "this machine allows no namespaces. Use a virtual machine."
        HOADI_SCRATCH=$(mktemp -d)
        export HOADI_SCRATCH
        unshare --net --pid --uts --ipc --mount-proc --kill-child bash "$0" </dev/null &
        sandbox=$!
        trap 'kill -KILL $sandbox 2>/dev/null && wait $sandbox 2>/dev/null || true; rm -rf "$HOADI_SCRATCH"' EXIT
        wait $sandbox
        exit
    fi
    mount -t tmpfs tmpfs /dev/shm
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # with only 127.0.0.1, the C library finds that there is no IPv4
    hostname localhost
    cd "$HOADI_SCRATCH"
    export TMPDIR=$PWD OMPI_MCA_oob_tcp_if_include=lo
}

# wait_for WHAT COMMAND...
wait_for() {
    local deadline=$((SECONDS + 300))
    until "${@:2}"; do
        ((SECONDS < deadline)) || die "waited in vain for $1."
        sleep 0.1
    done
}

# expect_code CODE WHAT COMMAND..., with the command's output in the files out and err.
expect_code() {
    local code=0
    timeout --kill-after 10 300 "${@:3}" >out 2>err || code=$?
    ((code == $1)) || die "$2: exit code $code instead of $1. $(cat out err)"
}

# expect_near WHAT FOUND EXPECTED TOLERANCE
expect_near() {
    python -c 'import sys; a, b, tol = map(float, sys.argv[1:]); sys.exit(not abs(a - b) <= tol)' "${@:2}" ||
        die "$1: $2 is not within $4 of $3."
    say "ok: $1: $2"
}

# A field of the JSON object in the file out.
field() { python -c 'import json, sys; print(json.load(open("out"))[sys.argv[1]])' "$1"; }

# The steps that a checkpoint's solve in progress has taken, and the same as a condition.
steps_saved() {
    python -c 'import json, sys, h5py
print((json.loads(h5py.File(sys.argv[1])["progress"][()].tobytes())["running"] or {}).get("step", 0))' "$1"
}
is_under_way() { [[ -e $1 ]] && (($(steps_saved "$1") > 0)); }
