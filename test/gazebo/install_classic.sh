#!/usr/bin/env bash
# Puts Gazebo Classic 11 and the lock-step plugin into a folder of their own. Debian 11 is the
# last release that has it. Needs root, about 3 GB and a few minutes.
set -euo pipefail
root=$1
if [ "$(id -u)" != 0 ]; then
  echo "Gazebo runs in a chroot, which needs root: use sudo make test-gazebo-classic" >&2
  exit 1
fi
if ! command -v debootstrap >/dev/null || ! command -v ip >/dev/null; then
  apt-get update && apt-get install -y debootstrap iproute2
fi
[ -x "$root/usr/bin/apt-get" ] || debootstrap --variant=minbase bullseye "$root"
[ -x "$root/usr/bin/gzserver" ] || chroot "$root" sh -c 'apt-get update &&
  DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
  gazebo libgazebo-dev gazebo-plugin-base g++ pkg-config'
if ! cmp -s "$(dirname "$0")/lockstep.cc" "$root/opt/lockstep.cc" || [ ! -f "$root/opt/lockstep.so" ]; then
  rm -f "$root/opt/lockstep.so"
  cp "$(dirname "$0")/lockstep.cc" "$root/opt/"
  chroot "$root" sh -c 'g++ -shared -fPIC /opt/lockstep.cc -o /opt/lockstep.so \
    $(pkg-config --cflags --libs gazebo) -std=c++17 \
    -DBOOST_BIND_GLOBAL_PLACEHOLDERS -DTBB_SUPPRESS_DEPRECATED_MESSAGES'
fi
