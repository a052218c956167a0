#!/bin/bash
# Runs the core and ONNX tests, or pytest with the given arguments, on 64-bit ARM: Debian 12's Python 3.11 and the
# aarch64 wheels, under qemu-user. The emulated CPU is that of a Raspberry Pi 4.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source-path=SCRIPTDIR
source "$here/common.sh"
cd "$here/../.."
(($#)) || set -- tests/gateway/{api,can,sessions,health} tests/plugins/estimators/test_coulomb.py tests/plugins/runtimes/test_bundles.py \
    tests/models/papers/test_export.py tests/models/any_window/test_shipped.py -k "not real_vehicles"

venv=${XDG_CACHE_HOME:-$HOME/.cache}/soh-gateway/arm64
mkdir -p "$venv/bin"
if [[ ! -x $venv/sysroot/usr/bin/python3.11 ]] || ! command -v qemu-aarch64 >/dev/null; then
    need mmdebstrap qemu-user
    rm -rf "$venv/sysroot"
    bootstrap "$venv/sysroot" --arch=arm64 --variant=extract --include=python3.11,libstdc++6
fi

# onnxruntime crashes on the host's x86 /proc/cpuinfo; qemu prefers the copy in the sysroot.
mkdir -p "$venv/sysroot/proc"
for ((cpu = 0; cpu < $(nproc --all); cpu++)); do
    printf '%s\t: %s\n' processor "$cpu" Features 'fp asimd evtstrm crc32 cpuid' \
        'CPU implementer' 0x41 'CPU architecture' 8 'CPU variant' 0x0 'CPU part' 0xd08 'CPU revision' 3
    echo
done >"$venv/sysroot/proc/cpuinfo"

printf 'home = %s\ninclude-system-site-packages = false\n' "$venv/sysroot/usr/bin" >"$venv/pyvenv.cfg"
# -0 makes this wrapper sys.executable, so Python subprocesses are emulated too.
install -m 755 /dev/stdin "$venv/bin/python" <<'WRAPPER'
#!/bin/bash
venv=$(dirname "$(dirname "$(realpath "$0")")")
export ORT_DISABLE_TELEMETRY=1
exec qemu-aarch64 -cpu cortex-a72 -L "$venv/sysroot" -0 "$venv/bin/python" \
    "$venv/sysroot/usr/bin/python3.11" "$@"
WRAPPER

printf '#!/bin/sh\nexec "$(dirname "$0")/python" -m soh_gateway "$@"\n' | install -m 755 /dev/stdin "$venv/bin/soh-gateway"

# Debian 12 has glibc 2.36, so it accepts every manylinux tag up to that version.
target=(--only-binary=:all: --python-version=3.11 --implementation=cp --platform=manylinux2014_aarch64)
for minor in {17..36}; do target+=("--platform=manylinux_2_${minor}_aarch64"); done
rm -rf "$venv/lib" "$venv/dist"
.venv/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir "$venv/dist" .
.venv/bin/pip install --quiet --no-compile "${target[@]}" -c constraints.txt --target "$venv/lib/python3.11/site-packages" \
    "$(echo "$venv"/dist/*.whl)[train]" hypothesis jsonschema pytest pytest-timeout

"$venv/bin/python" -c 'import platform; assert platform.machine() == "aarch64"'
exec "$venv/bin/python" -m pytest -p no:cacheprovider --timeout 3600 "$@"
