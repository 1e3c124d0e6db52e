# What the scripts here share.
# shellcheck shell=bash

# Installs those of some Debian packages that are missing.
install_packages() {
  local package missing=() sudo=()
  for package in "$@"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  # The guest's kernel is found through apt's lists too.
  [ ${#missing[@]} -gt 0 ] || ! apt-cache show linux-image-amd64 >/dev/null 2>&1 || return 0
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Prints the path of a Python that has one package from PyPI, in an environment of its own.
python_with() {
  local home=${XDG_CACHE_HOME:-$HOME/.cache}/tapestead/python/$1
  if [ ! -e "$home/installed" ]; then
    python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv >&2
    python3 -m venv "$home" && "$home/bin/pip" install --quiet "$1" >&2 && touch "$home/installed" || return
  fi
  echo "$home/bin/python"
}
