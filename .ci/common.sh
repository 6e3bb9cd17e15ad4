# Shared by the scripts in this folder, which run from the root of the checkout.
export PIP_DISABLE_PIP_VERSION_CHECK=1
unset PYTHONPATH GPUCI_BACKEND GPUCI_ISA
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

step() { printf '\n== %s (%d s)\n' "$1" "$SECONDS"; }

fail() {
  echo "FAILED: $1" >&2
  exit 1
}

# The README's one-line command that sets up an environment and then runs $1.
readme_command() {
  grep -m 1 -E "^python3 -m venv .*/$1( |$)" README.md || echo "exit 1  # not in the README"
}

extra_requirements() {
  python3 -c "import tomllib
print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$1'])"
}
