#!/usr/bin/env bash
# Puts Gazebo Harmonic and the Python bindings of its transport into a folder, from conda-forge.
# That takes about 3 GB and a few minutes.
set -euo pipefail
root=$(realpath -m "$1")

install() {
  local prefix=$root/$1
  shift
  [ -f "$prefix/.complete" ] && return
  if ! command -v micromamba >/dev/null; then
    echo "Gazebo is installed with micromamba, which is not on PATH." >&2
    echo "See https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html" >&2
    exit 1
  fi
  rm -rf "$prefix"
  micromamba create --quiet --yes --override-channels -c conda-forge -p "$prefix" "$@"
  touch "$prefix/.complete"
}

install harmonic gz-sim8=8.10
# conda-forge has no bindings for Harmonic. Those of Ionic talk to it, but cannot share its folder.
install bindings "python=$("$2" -c 'import sys; print("%d.%d" % sys.version_info[:2])')" \
  gz-transport14-python gz-msgs11-python
