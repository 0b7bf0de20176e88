#!/bin/sh
# 5x5 as four processes: three RAID 5 controllers, and a RAID 5 over them. One controller is killed under
# a verifying fio job and comes back. Needs nestraid and fio on PATH; works in a directory that it removes.
set -eu
cd "$(mktemp -d)"

clean_up() {
    for file in fio.pid top.pid c?.pid; do
        [ ! -f "$file" ] || { kill "$(cat "$file")" && wait "$(cat "$file")"; } 2>/dev/null || true
    done
    rm -r "$PWD"
}
trap clean_up EXIT
trap 'exit 1' INT TERM

# await WHAT COMMAND...: repeat the command until it succeeds, for a minute or so.
await() {
    what=$1
    shift
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.2
    done
    echo "Gave up waiting for $what." >&2
    return 1
}

serve() {
    rm -f "$1.log"
    nestraid serve "$1" --socket "$1.sock" >"$1.log" &
    echo $! >"$1.pid"
    await "$1 to answer" test -s "$1.log"
    cat "$1.log"
}

has_state() { nestraid status top | head -1 | grep "$1"; }
was_written() { nestraid status c1 --json | grep -E '"bytes_written": ?[0-9]{6}'; }

job() {
    exec fio --name=verify --ioengine=nbd --uri='nbd+unix:///?socket=top.sock' --rw=randwrite --bs=16k --iodepth=16 \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --output=fio.log "$@"
}

for controller in c0 c1 c2; do
    nestraid create $controller raid5:4 --disk-size 4M
    serve $controller
done
nestraid create top 'raid5(nbd+unix:///?socket=c0.sock nbd+unix:///?socket=c1.sock nbd+unix:///?socket=c2.sock)' \
    --chunk 256K
serve top

job --rate=,4m &
echo $! >fio.pid
await "fio to write" was_written
kill -9 "$(cat c1.pid)"
await "the loss to show" has_state degraded
nestraid status top
wait "$(cat fio.pid)"
rm fio.pid
echo "fio has verified what it wrote while controller 1 died."

serve c1
await "controller 1 to catch up" has_state optimal
nestraid scrub top
nestraid fail top 0
(job --verify_only)
echo "fio has verified it again without controller 0, so controller 1 is up to date."
