#!/usr/bin/env bash
# Runs a command in a network of its own, which has only loopback.
set -euo pipefail
if command -v ip >/dev/null && unshare --map-root-user --net true 2>/dev/null; then
  exec unshare --map-root-user --net sh -c 'ip link set lo up && exec "$@"' sh "$@"
fi
echo "No network namespace can be made here, so Gazebo and DDS are only told to use loopback." >&2
exec "$@"
