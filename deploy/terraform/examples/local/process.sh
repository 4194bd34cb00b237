#!/bin/sh
# Starts or stops the node of $DIR. main.tf sets the variables.
set -eu

# The number may have gone to another process since.
running() { [ -e "$DIR/pid" ] && grep -qsF -e "$DIR/holdfast.yaml" "/proc/$(cat "$DIR/pid")/cmdline"; }

stop() {
	! running || kill "$(cat "$DIR/pid")"
	while running; do sleep 0.1; done
}

if [ "$1" = stop ]; then
	stop
	rm -rf "$DIR"
	exit
fi

stop
mkdir -p "$DIR"
cd "$DIR"
printf %s "$CONFIG" >holdfast.yaml
setsid "$PROGRAM" serve --config "$DIR/holdfast.yaml" </dev/null >log 2>&1 &
echo $! >pid
for _ in $(seq 600); do
	sleep 0.1
	kill -0 $! 2>/dev/null || break
	curl -fs --noproxy '*' --max-time 1 -o /dev/null "$URL/readyz" && running && exit
done
stop
cat log >&2
exit 1
