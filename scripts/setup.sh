# Sourced by the other scripts. `set_up EXTRAS PACKAGE...` installs the Debian packages that are missing
# and a local .venv with the project's EXTRAS, and puts that .venv first on PATH.

root=$(cd "$(dirname "$0")/.." && pwd)

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt here. Install your system's equivalents of: $*" >&2
        return 1
    fi
    missing=
    for package in "$@"; do
        is_installed "$package" || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "Installing from apt:$missing" >&2
    as_root=
    [ "$(id -u)" = 0 ] || as_root=sudo
    # A stale list or one broken source must not stop an install that can succeed.
    $as_root apt-get -qq -o DPkg::Lock::Timeout=120 update >&2 || true
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get -qq -y -o DPkg::Lock::Timeout=120 --no-install-recommends install $missing >/dev/null
}

find_python() {
    for candidate in "${PYTHON:-python3}" python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "nestraid needs Python 3.11 or newer. Install one, and name it in PYTHON." >&2
    return 1
}

set_up() {
    extras=$1
    shift
    install_packages fuse3 libfuse3-dev pkg-config gcc libc6-dev python3-dev python3-venv fio "$@" ||
        echo "Going on without them." >&2
    venv=$root/.venv
    stamp=$venv/installed-$extras
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing nestraid in $venv" >&2
        python=$(find_python)
        "$venv/bin/python" -m pip --version >/dev/null 2>&1 || "$python" -m venv --clear "$venv"
        if pkg-config --exists fuse3 2>/dev/null; then
            pip_install "$root[$extras]"
            echo "$wanted" >"$stamp"
        else
            echo "libfuse3-dev is missing, so mounting is left out." >&2
            pip_install "$root[$(echo "$extras" | sed 's/fuse,\{0,1\}//')]"
        fi
    fi
    PATH=$venv/bin:$PATH:/usr/sbin:/sbin
    export PATH
}

pip_install() {
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "${1%"[]"}" >&2
}
