#!/usr/bin/env bash
# Compiles the C runtime through its CMakeLists.txt for Android's and iOS's targets, on Debian, without their SDKs.
# In their place come the headers of Debian's glibc for Android, and those of macOS that ziglang ships for iOS.
#
#   apt-get install cmake clang-19 llvm-19 lld-19 gcc libc6-dev-arm64-cross libc6-dev-armel-cross
#   scripts/phone_targets.sh runs/phones
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
out="${1:?give a folder for the builds}"
zig="$("$root/.venv/bin/python" -c 'import ziglang; print(ziglang.__path__[0])')"
PATH="/usr/lib/llvm-19/bin:$PATH" # those headers need a recent Clang
strict="-Wall -Wextra -Werror"

build() {
  cmake -S "$root/exporters/c" -B "$out/$1" --log-level=WARNING -DCMAKE_C_COMPILER=clang -DCMAKE_BUILD_TYPE=Release \
    -DCMAKE_TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY "${@:2}" >/dev/null
  cmake --build "$out/$1" --target cbp >/dev/null
}

# A system version of 1 keeps CMake from looking for the NDK. The link fails if any code is not position independent.
android() {
  build "$1" -DCMAKE_SYSTEM_NAME=Android -DCMAKE_SYSTEM_VERSION=1 -DCMAKE_C_COMPILER_TARGET="$2" \
    -DCMAKE_C_FLAGS="$strict -nostdlibinc $3"
  ld.lld -shared -z text --whole-archive "$out/$1/libcbp.a" --no-whole-archive "${@:4}" -o "$out/$1/libcbp.so"
  echo "$1: $(llvm-readelf -h "$out/$1/libcbp.so" | sed -n 's/ *Machine: *//p')"
}

apple() {
  local sdk="$out/sdks/$2.sdk"
  mkdir -p "$sdk/usr"
  ln -sfn "$zig/lib/libc/include/any-darwin-any" "$sdk/usr/include"
  build "$1" -DCMAKE_SYSTEM_NAME=iOS -DCMAKE_OSX_SYSROOT="$(realpath "$sdk")" -DCMAKE_OSX_ARCHITECTURES="$4" \
    -DCMAKE_C_FLAGS="$strict --target=$3 -B$(realpath "$out/tools")" -DCMAKE_INSTALL_NAME_TOOL=true \
    -DCMAKE_C_ARCHIVE_CREATE="llvm-libtool-darwin -static -o <TARGET> <OBJECTS>" -DCMAKE_RANLIB=/bin/true
  echo "$1: $(llvm-readobj -h "$out/$1/libcbp.a" | sed -n 's/^Arch: //p' | sort -u | xargs)"
}

mkdir -p "$out/tools"
ln -sf "$(command -v llvm-lipo)" "$out/tools/lipo"

apple ios-simulator iPhoneSimulator17.0 arm64-apple-ios14-simulator "arm64;x86_64"
apple ios iPhoneOS17.0 arm64-apple-ios14 arm64
android arm64-v8a aarch64-linux-android24 "-isystem /usr/aarch64-linux-gnu/include"
android armeabi-v7a armv7a-linux-androideabi24 "-mthumb -isystem /usr/arm-linux-gnueabi/include"
android x86_64 x86_64-linux-android24 "-isystem /usr/include/x86_64-linux-gnu -isystem /usr/include" \
  "$(cc -print-libgcc-file-name)" # for the question to the CPU, which the NDK's own library answers
