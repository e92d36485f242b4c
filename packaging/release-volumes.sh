#!/bin/bash
# Runs at shutdown, before the target stops. It writes out and unmounts what this machine keeps on its own
# zcache volumes, and disconnects them: the kernel would otherwise wait for a target that does not return.
# A step that fails must not keep the later ones from running.
set -u
shopt -s nullglob

PATIENCE_S=300
STALL_PATIENCE_S=30

# The NVMe controllers that lead to a zcache on this machine, as folders of sysfs.
own_controllers() {
    local controller model address addresses
    addresses=" $(hostname --all-ip-addresses) "
    for controller in /sys/class/nvme/nvme*; do
        read -r model <"$controller/model"
        IFS='=,%' read -r _ address _ <"$controller/address"
        [ "$model" = zcache ] || continue
        if [[ $address == 127.* || $address == ::1 || $addresses == *" $address "* ]]; then
            echo "$controller"
        fi
    done
}

# The block devices of the given controllers.
namespaces_of() {
    local controller namespace
    for controller; do
        for namespace in "$controller"/nvme*n*; do
            # With multipath, nvme0c1n2 is a path to the device nvme0n2.
            namespace=${namespace##*/}
            echo "/dev/${namespace/c*n/n}"
        done
    done
}

# The given block devices, and all that is stacked on them, topmost first.
with_holders() {
    local device
    for device; do
        lsblk --list --noheadings --output KNAME --paths "$device"
    done | tac
}

# Programs may write until they end, and nothing orders them before this unit. Once this is the only job
# that runs, all that remain are waiting for it.
wait_for_other_jobs() {
    local quiet=0
    while ((quiet < 2 && SECONDS < PATIENCE_S)); do
        if (($(systemctl list-jobs --no-legend | grep -c ' running *$') > 1)); then
            quiet=0
        else
            quiet=$((quiet + 1))
        fi
        sleep 0.2
    done
}

# Runs a step. While a device hangs, a step that takes long is left running, so that the other volumes get their turn.
unless_stalled() {
    local limit=$((SECONDS + STALL_PATIENCE_S))
    "$@" &
    while kill -0 $! 2>/dev/null; do
        if ((SECONDS >= limit)) && zcache status 2>/dev/null | grep -E ': (disk|flash)-stalled: '; then
            echo "Not waiting for: $*" >&2
            return
        fi
        sleep 0.2
    done
}

disconnect() {
    echo 1 >"$1/delete_controller"
}

release() {
    local device=$1 folder
    lsblk --nodeps --raw --noheadings --output MOUNTPOINTS "$device" | sed 's/\\x0a/\n/g' | sort -r |
        while read -r folder; do
            printf -v folder %b "$folder"
            case $folder in
            '') ;;
            '[SWAP]') swapoff "$device" ;;
            *)
                echo "Unmounting $folder. Mount it with _netdev, and systemd does this itself."
                sync --file-system "$folder"
                umount --recursive "$folder" || mount -o remount,ro "$folder"
                ;;
            esac
        done
    sync "$device"
}

mapfile -t controllers < <(own_controllers)
mapfile -t devices < <(namespaces_of "${controllers[@]}")
devices+=(/dev/zcache/*)
((${#controllers[@]} + ${#devices[@]})) || exit 0

if systemctl is-active --quiet zcache.service; then
    wait_for_other_jobs
    for device in $(with_holders "${devices[@]}"); do
        unless_stalled release "$device"
    done
else
    echo "The target is not running, so what is not yet written to its volumes is lost." >&2
    zcache release-ublk
fi
for controller in "${controllers[@]}"; do
    unless_stalled disconnect "$controller"
done
