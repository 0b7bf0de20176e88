#!/bin/sh
# A check for `nestraid crashtest`: ext4 recovers by itself, the database is sound, and it has every row up to the mark.
set -eu
files=$(mktemp -d)
trap 'rm -rf "$files"' EXIT
PATH=$PATH:/usr/sbin:/sbin

# As at boot. The status 1 means that e2fsck has mended something without asking.
e2fsck -fp "$NESTRAID_IMAGE" >"$files/fsck.txt" || [ $? = 1 ] || { cat "$files/fsck.txt"; exit 1; }
# This copies the files out without mounting, and so without root.
debugfs -R "rdump / \"$files\"" "$NESTRAID_IMAGE" 2>/dev/null

promised=${NESTRAID_MARK:-0}
found=$(sqlite3 -newline ' ' "$files/app.db" "PRAGMA integrity_check; SELECT count(*) FROM rows WHERE id <= $promised")
[ "$found" = "ok $promised " ] || { echo "$promised rows were acknowledged, and SQLite says: $found"; exit 1; }
