# What the histories call inside the virtual machine. $ALL names the devices of the array at hand.
MD=/sys/block/md0/md
echo 500000 >/proc/sys/dev/raid/speed_limit_min
echo 500000 >/proc/sys/dev/raid/speed_limit_max

create() { name=$1; shift; mdadm --create /dev/$name --run --force --homehost=any "$@"; }
sectors() { cat /sys/block/${1:-md0}/size; }
member() { echo $MD/dev-${1#/dev/}; }
fill() { dd if=/dev/urandom of=/dev/md0 bs=4k count=$(($(sectors) / 8)) conv=fsync; }
# Overwrites a fifth of the array, from its fifth number $1 on.
change() { n=$(($(sectors) / 40)); dd if=/dev/urandom of=/dev/md0 bs=4k seek=$((n * $1)) count=$n conv=fsync; }
digest() { blockdev --flushbufs /dev/md0; sum=$(md5sum </dev/md0) && echo "RESULT $CASE $1 ${sum%% *}"; }

# Retries a command for up to ten seconds.
soon() { for _ in $(seq 100); do "$@" && return; usleep 100000; done; return 1; }
is_idle() { [ ! -e /sys/block/$1/md/sync_action ] || ! grep -A3 "^$1 " /proc/mdstat | grep -qE 'resync|recovery|reshape'; }
settle() { usleep 100000; soon is_idle ${1:-md0}; }
has_reached() { read done _ <$MD/sync_completed; [ "$done" -ge $1 ] 2>/dev/null; }
put() { echo "$2" >$1; }
# Lets md's background work run up to a sector, and no further.
run_until() { put $MD/sync_max $1; put $MD/sync_action ${2:-idle}; soon has_reached $1; }
freeze() { put $MD/sync_action frozen; }
drop() { soon put $(member $1)/state faulty; }
remove() { soon mdadm /dev/md0 --remove $1; }
stop() { for name in md0 md1 md2 md3; do [ ! -e /sys/block/$name/md ] || soon mdadm --stop /dev/$name; done; }

save() { for device in $ALL; do dd if=$device of=/tmp/${device#/dev/} bs=1M iflag=direct; done; }
restore() { for device in $ALL; do dd if=/tmp/${device#/dev/} of=$device bs=1M conv=fsync; done; }
# Leaves the members as a power cut would, just after a write.
crash() { put $MD/safe_mode_delay 0; change 1; digest running; save; stop; restore; }

# Adds $3 to the 32-bit word at byte $2 of device $1.
add_to_word() {
    value=$(($(od -An -tu4 -j$2 -N4 $1) + $3))
    printf %08x $value | sed -E 's/(..)(..)(..)(..)/\4\3\2\1/' | xxd -r -p | dd of=$1 bs=1 seek=$2 conv=fsync
}
# mdadm cannot name every RAID 10 layout. The creation time gives what the layout takes, so the checksum holds.
add_to_layout() { for device in $ALL; do add_to_word $device 4172 $1; add_to_word $device 4160 -$1; done; }

# Has md assemble the stopped members and read them, then undoes whatever that wrote.
read_back() {
    save
    if timeout 20 mdadm --assemble --readonly --run /dev/md0 "$@"; then digest assembled || true; fi
    stop
    restore
}

read_size() {
    save
    if timeout 20 mdadm --assemble --readonly --run /dev/md0 "$@"; then echo "RESULT $CASE sectors $(sectors)"; fi
    stop
    restore
}
# A panic ends the machine at once. poweroff would first let md stop its arrays, or wait for one that hangs.
panic() { usleep 300000; echo c >/proc/sysrq-trigger; }
cut_power() { grep ^RESULT /tmp/log >/dev/ttyS1; panic; }

# Runs the function `history` for the case $1 on the devices $2. If md hangs, only a new boot helps.
run_case() {
    CASE=$1 ALL=$2
    echo "CASE $CASE"
    rm -f /tmp/vd* /tmp/status
    ( (set -ex; history); status=$?; stop; echo $status >/tmp/status) >/tmp/log 2>&1 &
    for _ in $(seq 60); do [ -e /tmp/status ] || usleep 500000; done
    if grep -qs '^0$' /tmp/status; then grep ^RESULT /tmp/log; else tail -n 8 /tmp/log | sed "s/^/FAILED $CASE /"; fi
    [ -e /tmp/status ] || panic
}
