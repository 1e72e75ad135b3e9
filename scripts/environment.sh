# Sourced by scripts/demo and scripts/test, with $root set: brings $root/.venv up to the pins.
# COVREG_VENV names another folder for it. It prints only to standard error.

venv="${COVREG_VENV:-$root/.venv}"

describe_environment() {
    # The place comes first: a virtual environment stops working when it is moved.
    echo "$venv"
    cat "$root/requirements.txt" "$root/pyproject.toml"
}

create_environment() {
    if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "covreg-jax needs python3 on the PATH to be Python 3.11 or later."
        exit 2
    fi
    python3 -m venv --clear --without-pip "$venv"
}

install_packages() {
    if uv --version >/dev/null 2>&1; then
        uv pip install --quiet --compile-bytecode --python "$venv/bin/python" "$@"
    else
        "$venv/bin/python" -m pip --version >/dev/null 2>&1 || "$venv/bin/python" -m ensurepip
        "$venv/bin/python" -m pip install --quiet "$@"
    fi
}

prepare_environment() {
    local stamp="$venv/built-from.txt"
    if ! "$venv/bin/python" -c '' 2>/dev/null; then
        create_environment
    elif [ -f "$stamp" ] && [ "$(head -n 1 "$stamp")" != "$venv" ]; then
        create_environment
    fi
    if ! describe_environment | cmp -s - "$stamp"; then
        echo "Installing the pinned packages in $venv"
        install_packages -r "$root/requirements.txt"
        install_packages --no-deps --no-build-isolation -e "$root"
        describe_environment >"$stamp"
    fi
}

# The newest CUDA that the driver and the oldest card can run, if any. CUDA 13 needs the driver 580
# and compute capability 7.5, so a V100 or P100 gets CUDA 12.
cuda_extra() {
    { nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader 2>/dev/null || true; } |
        LC_ALL=C awk -F', *' '
            $1 ~ /^[0-9]/ { driver = int($1); if (!cards++ || $2 + 0 < oldest) oldest = $2 + 0 }
            END {
                if (driver >= 580 && oldest >= 7.5) print "cuda13"
                else if (driver >= 525) print "cuda12"
            }'
}

# Add that build of the pinned JAX.
use_any_gpu() {
    local extra
    extra="$(cuda_extra)"
    [[ -n "$extra" && "${JAX_PLATFORMS:-}" != cpu ]] || return 0
    cat "$venv/built-from.txt" - <<<"$extra" | cmp -s - "$venv/gpu.txt" && return 0
    echo "Found a GPU. Installing jax[$extra], which takes a few GB; JAX_PLATFORMS=cpu skips this."
    if install_packages -c "$root/requirements.txt" "jax[$extra]"; then
        cat "$venv/built-from.txt" - <<<"$extra" >"$venv/gpu.txt"
    else
        echo "That failed, so the CPU will be used."
    fi
}

prepare_environment >&2
