#!/bin/sh
# Brings each host up to date in turn, and stops at the first that does not come back. main.tf sets the variables.
set -euf
umask 077
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/etc"
printf %s "$INSTALLER" >"$work/node.sh"
cp "$PACKAGE" "$work/holdfast.tar.gz"
echo "$FILES" | while read -r name path; do cp "$path" "$work/etc/$name"; done

node() { $SSH "$to" "$BECOME sh -s $1 '$url' $2" <"$work/node.sh"; }

# Those that are in trouble go first: the change may be their cure, and stopping another could take the quorum.
echo "$HOSTS" | while read -r to url config; do
	if node recover 0; then list=well; else list=ailing; fi
	echo "$to $url $config" >>"$work/$list"
done
touch "$work/ailing" "$work/well"

# The secret travels on standard input, so no list of processes shows it.
unpack='d=$(mktemp -d) && trap "rm -rf $d" EXIT && tar -xf - -C $d --no-same-owner && sh $d/node.sh install $d'
cat "$work/ailing" "$work/well" | while read -r to url config; do
	echo "Updating $to"
	echo "$config" | base64 -d >"$work/etc/holdfast.yaml"
	COPYFILE_DISABLE=1 tar -cf - -C "$work" node.sh holdfast.tar.gz etc | $SSH "$to" "$BECOME sh -c '$unpack'"
	node recover "$TIMEOUT"
done
echo "$HOSTS" | while read -r to url _; do node await "$TIMEOUT"; done
