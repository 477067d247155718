#!/bin/sh
# Runs a topdot command. A models.toml mounted under /models is served without any further setting.
set -eu

if [ -f /models/models.toml ]; then
  export TOPDOT_MODELS="${TOPDOT_MODELS:-/models/models.toml}"
fi
exec topdot "$@"
