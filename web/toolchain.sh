# shellcheck shell=bash
# Sees to it that cargo can build for WebAssembly: by rustup if that can add the target, and otherwise by conda-forge's Rust.

use_wasm_toolchain() {
    local triple=wasm32-unknown-unknown toolchain="$1/wasm-toolchain"
    if [ -d "$(rustc --print target-libdir --target $triple)" ]; then return; fi
    if [ ! -x "$toolchain/bin/cargo" ]; then
        if rustup target add $triple 2>/dev/null; then return; fi
        if ! micromamba create -q -y -p "$toolchain" -c conda-forge rust=1.96.0 "rust-std-$triple=1.96.0"; then
            echo "Rust has no standard library for WebAssembly; run: rustup target add $triple" >&2
            return 1
        fi
    fi
    export PATH="$toolchain/bin:$PATH"
}
