#!/bin/sh
# The package's postinst and postrm. It never starts or stops the target: hosts may be using it.
set -e
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    udevadm control --reload 2>/dev/null || true
fi
