#!/bin/sh
# insert-rows.sh ARRAY DATABASE FULL|OFF COUNT
# Commit rows, one at a time. Each time that SQLite reports success, mark the recording with the row's number.
set -eu
for _ in $(seq "$4"); do
    row=$(sqlite3 "$2" "PRAGMA synchronous=$3; INSERT INTO rows (body) VALUES (randomblob(20000)) RETURNING id")
    nestraid mark "$1" "$row"
done
