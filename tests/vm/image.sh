#!/bin/bash
# Builds a Debian 12 guest for machine.py: IMAGE_DIR/{vmlinuz,initrd.img,root.img}.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source-path=SCRIPTDIR
source "$here/common.sh"
(($# == 1)) || die "usage: image.sh IMAGE_DIR"
need mmdebstrap e2fsprogs qemu-system-x86

mkdir -p "$1"
image=$(realpath "$1")
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

packages=linux-image-amd64,systemd,systemd-sysv,udev,dbus,kmod,procps,zstd,iproute2,can-utils
packages+=,sudo,openssl,python3,python3-venv,mosquitto,mosquitto-clients
# A small initrd with only the disk drivers boots much faster under emulation.
# shellcheck disable=SC2016  # mmdebstrap sets $1 in hooks
bootstrap "$root" --arch=amd64 --variant=apt --include="$packages" \
    --dpkgopt=force-unsafe-io \
    --setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d" "$1/usr/share/initramfs-tools/modules.d"
        echo MODULES=list >"$1/etc/initramfs-tools/conf.d/vm"
        printf "%s\n" virtio_pci virtio_blk ext4 >"$1/usr/share/initramfs-tools/modules.d/vm"'

mkdir "$root/mnt/share"
echo testvm >"$root/etc/hostname"
echo '127.0.0.1 localhost testvm' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
echo 'share /mnt/share 9p ro,trans=virtio,version=9p2000.L,msize=512000,cache=mmap 0 0' >"$root/etc/fstab"
echo 'blacklist kvaser_pci' >"$root/etc/modprobe.d/vm.conf" # a test loads it, to plug the CAN cards in

install -m 755 "$here/agent.py" "$root/usr/local/sbin/vm-agent"
cat >"$root/etc/systemd/system/vm-agent.service" <<'GUEST'
[Unit]
Description=Run the host's commands
Requires=dev-virtio\x2dports-agent.device
After=dev-virtio\x2dports-agent.device

[Service]
User=root
WorkingDirectory=/root
Environment=LANG=C.UTF-8
IgnoreSIGPIPE=no
ExecStart=/usr/local/sbin/vm-agent
TimeoutStopSec=2

[Install]
WantedBy=multi-user.target
GUEST
chroot "$root" systemctl --quiet enable vm-agent.service
chroot "$root" systemctl --quiet mask getty.target timers.target e2scrub_reap.service

cp "$root"/boot/vmlinuz-* "$image/vmlinuz"
cp "$root"/boot/initrd.img-* "$image/initrd.img"
rm -f "$image/root.new"
mke2fs -q -t ext4 -d "$root" "$image/root.new" 4G
mv "$image/root.new" "$image/root.img"
