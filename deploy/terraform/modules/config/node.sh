#!/bin/sh
# Runs as root on a node's host.
#
#   install BUNDLE      Installs BUNDLE/holdfast.tar.gz and BUNDLE/etc/*, and restarts the node if any has changed.
#   await URL SECONDS   Waits until the node is ready.
#   recover URL SECONDS The same, unless it has never been ready: a founder cannot be, before the others start.
set -eu
root=${DESTDIR-}
etc=$root/etc/holdfast

# grant DROP-IN PATTERN gives the unit a drop-in's capabilities only while the configuration has a line that needs them.
grant() {
	drop_in=$root/etc/systemd/system/holdfast.service.d/$1
	if grep -Eq "$2" etc/holdfast.yaml; then
		install -D -m 644 "$root/usr/local/share/holdfast/$1" "$drop_in"
	else
		rm -f "$drop_in"
	fi
}

install_bundle() {
	cd "$1"
	sum=$(find holdfast.tar.gz etc -type f -exec sha256sum {} + | LC_ALL=C sort | sha256sum)
	if [ "$sum" = "$(cat "$etc/.installed" 2>/dev/null)" ]; then
		systemctl enable --now holdfast
		return
	fi
	rm -f "$etc/.installed"
	mkdir -p "$root/usr/local"
	tar -xzf holdfast.tar.gz -C "$root/usr/local" --strip-components=1 --no-same-owner --no-overwrite-dir
	"$root/usr/local/bin/holdfast" check etc/system.yaml
	"$root/usr/local/bin/holdfast" token --secret-file etc/secret >/dev/null

	systemd-sysusers holdfast.conf
	install -d -m 750 "$etc"
	install -m 640 etc/* "$etc"
	[ ! -e etc/floating-hook ] || chmod 750 "$etc/floating-hook"
	systemd-tmpfiles --create holdfast.conf
	sysctl -q -p "$root/usr/local/lib/sysctl.d/30-holdfast.conf" || echo "The socket buffers keep their ceilings." >&2

	grant floating-addresses.conf '^"floating[-_](addresses|sip[-_]address)":'
	grant kernel-relay.conf '^"kernel[-_]relay": "(auto|on)"'
	systemctl daemon-reload
	systemctl enable holdfast
	systemctl restart holdfast
	echo "$sum" >"$etc/.installed"
}

# The certificate need not name the address. The host asks itself, and sends no secret.
readyz() { curl -s --insecure --noproxy '*' --max-time 2 "$@"; }

await() {
	deadline=$(($(date +%s) + $2))
	until readyz -f -o /dev/null "$1/readyz"; do
		if [ "$(date +%s)" -ge "$deadline" ]; then
			echo "$1 is not ready: $(readyz -S "$1/readyz" 2>&1)" >&2
			journalctl --no-pager -u holdfast -n 10 >&2
			return 1
		fi
		sleep 0.2
	done
	touch "$etc/.has-been-ready"
}

case $1 in
install) install_bundle "$2" ;;
await) await "$2" "$3" ;;
recover) [ ! -e "$etc/.has-been-ready" ] || await "$2" "$3" ;;
*) echo "$1 is not install, await or recover." >&2 && exit 2 ;;
esac
