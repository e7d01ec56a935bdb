# shellcheck shell=bash
# What the scripts in this folder share.

checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
target=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")
# These builds start from nothing, so the state for incremental ones would only take time, and more disk than all else.
export CARGO_INCREMENTAL=0
export PATH="$target/venv/bin:$PATH:/usr/sbin:$target/tools/bin:$target/seaweedfs/bin"

step() {
    printf '\n== %s (at %d s)\n' "$*" "$SECONDS"
    "$@"
}

# Installs those of Debian's packages that are missing.
install_packages() {
    local sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    if ! dpkg --status "$@" >/dev/null 2>&1; then
        "${sudo[@]}" apt-get update -qq
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
    fi
}

# Installs Kotlin's and Python's tools, and puts them on the PATH.
use_binding_tools() {
    install_packages junit5 libjna-java
    [ -x "$target/kotlin/bin/ktlint" ] || micromamba create -q -y -p "$target/kotlin" -c conda-forge kotlin=2.3 ktlint
    [ -x "$target/venv/bin/pip" ] || python3 -m venv "$target/venv"
    pip install --quiet --disable-pip-version-check -r "$checkout/bindings/python/tests/requirements.txt"
    # conda-forge's ktlint finds its JAR by this variable.
    export CONDA_PREFIX="$target/kotlin" PATH="$target/kotlin/libexec/kotlin/bin:$PATH:$target/kotlin/bin"
}
