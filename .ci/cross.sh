# What .ci/windows and .ci/arm share. They source it, with the name of their folder in build/.
cd "$(dirname "$0")/.."
checkout=$PWD
version=$(python3 -c 'import sysconfig; print(sysconfig.get_python_version())')
abi=cp${version/./} work=$checkout/build/$1-$version
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_QUIET=1 OPENBLAS_NUM_THREADS=1
mkdir -p "$work"

# Stop unless the program $1 is installed; $2 says where it comes from.
need() {
  command -v "$1" >/dev/null || { echo "$0 needs $1: $2" >&2; exit 1; }
}

# Run a command unless it has already succeeded in this folder.
once() {
  local stamp
  stamp=$work/done-$(cksum <<<"$*" | cut -d' ' -f1)
  [[ -e $stamp ]] || { "$@"; touch "$stamp"; }
}

# Make the folder $1 an environment of conda-forge's packages for the platform $2.
conda_forge() {
  need micromamba "see https://mamba.readthedocs.io"
  micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$1" --platform "$2" "${@:3}"
}

# Install into the folder $1 the wheels that are made for $platforms, the first of which is our wheel's tag.
pip_for_target() {
  "$work/builder/bin/pip" install --upgrade --no-compile --only-binary :all: --target "$1" \
    "${platforms[@]/#/--platform=}" "${@:2}"
}

# Print the requirements that the Python expression $1 picks from pyproject.toml.
requirements() {
  python3 -c "import tomllib
settings = tomllib.load(open('pyproject.toml', 'rb'))
print(*$1, sep='\n')"
}

# Build $wheel with the tools whose names start with $1, for the system $2 on the processor $3. The standard input
# describes the target's Python, as a build-details.json (PEP 739). Cython runs on this machine's.
build_wheel() {
  local wanted
  cat >"$work/build-details.json"
  cat >"$work/cross.ini" <<END
[binaries]
c = '$1gcc'
ar = '$1ar'
strip = '$1strip'
[host_machine]
system = '$2'
cpu_family = '$3'
cpu = '$3'
endian = 'little'
[properties]
numpy_folder = '$work/numpy/numpy'
END
  mapfile -t wanted < <(requirements "settings['build-system']['requires']")
  once python3 -m venv "$work/builder"
  once "$work/builder/bin/pip" install "meson>=1.10" ninja wheel "${wanted[@]}"
  once pip_for_target "$work/numpy" numpy
  rm -rf "$work/dist"
  PATH=$work/builder/bin:$PATH pip wheel . --no-deps --no-build-isolation --wheel-dir "$work/dist" \
    --config-settings=build-dir="$work/kernels" \
    --config-settings=setup-args=--cross-file="$work/cross.ini" \
    --config-settings=setup-args=-Dpython.build_config="$work/build-details.json"
  # meson-python tags a wheel for the machine that it runs on.
  wheel=$work/dist/$("$work/builder/bin/wheel" tags --remove --platform-tag "${platforms[0]}" "$work"/dist/*.whl)
}
