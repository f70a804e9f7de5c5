# Checks of the sandbox: a source sees the host as it is, or is refused until a drop-in lets it in.

a_serial_port_needs_its_drop_in() {
    entry 100 single "source = { file = '/dev/ttyS1', follow = true, baud = 9600 }" >$LIST
    restart_with
    is_refused 100 $DROP_INS
    OVERRIDE=SupplementaryGroups=dialout restart_with raspberry-pi
    is_refused 100 "not permitted.*$DROP_INS"
    restart_with serial
    eventually reads 100 0:Si:21.5
    is "$(stty --file /dev/ttyS1 speed)" 9600
}

temporary_files_and_homes_are_the_hosts() {
    local -i index
    install -d -o nobody /home/pi
    echo 1 | tee /tmp/level /var/tmp/level /home/pi/level
    printf '#!/bin/sh\necho 1\n' | install /dev/stdin /home/pi/probe
    {
        file_source 100 /tmp/level
        file_source 101 /var/tmp/level
        file_source 102 /home/pi/level
        command_source 103 integer "'/home/pi/probe'"
        command_source 104 integer "'cat', '/tmp/level'"
    } >$LIST
    restart_with
    for index in {100..104}; do eventually reads $index 0:In:1; done
}

a_write_to_tmp_is_real() {
    {
        file_sink 100 /tmp/relay
        entry 101 integer "access = 'read-write'" \
            "sink = { command = ['tee', '/var/tmp/relay'], timeout = '9s' }"
    } >$LIST
    restart_with
    write_gives 100 5 0
    write_gives 101 6 0
    is "$(</tmp/relay) $(</var/tmp/relay)" '5 6'
    rm /tmp/relay
    restart_with files
    write_gives 100 7 0
    is "$(setpriv --reuid nobody cat /tmp/relay)" 7
}

file_systems_have_their_rows_whenever_they_were_mounted() {
    cp /boot-test/edited.toml $LIST
    restart_with
    mount -t tmpfs -o size=8M tmpfs /var/tmp
    mount -t tmpfs -o size=4M tmpfs /home
    eventually has_size /var/tmp 8388608
    eventually has_size /home 4194304
    restart_with
    eventually has_size /var/tmp 8388608
    eventually has_size /home 4194304
    umount /var/tmp /home
}

a_command_sees_the_hosts_processes_devices_modules_and_name() {
    local -a sleepers
    for _ in 1 2 3; do
        sleep 777 &>/dev/null &
        sleepers+=($!)
    done
    {
        command_source 100 integer "'pgrep', '--count', '--full', '^sleep 777'"
        file_source 101 /proc/1/oom_score_adj
        command_source 102 integer "'sh', '-c', 'ls /dev | wc -l'"
        command_source 103 string "'ls', '/usr/lib/modules'"
        command_source 104 string "'uname', '--nodename'"
    } >$LIST
    restart_with
    echo renamed >/proc/sys/kernel/hostname
    eventually reads 100 0:In:3
    eventually reads 101 0:In:0
    eventually reads 102 "0:In:$(find /dev -mindepth 1 -maxdepth 1 | wc -l)"
    eventually reads 103 "0:St:$(uname --kernel-release)"
    eventually reads 104 0:St:renamed
    kill "${sleepers[@]}"
}

a_closed_home_needs_its_owner_and_a_sink_there_a_writable_path() {
    install -d -o daemon -m 700 /home/closed /home/closed/relays
    echo 1 >/home/closed/level
    { file_source 100 /home/closed/level && file_sink 101 /home/closed/relays/pump; } >$LIST
    restart_with files
    is_refused 100 $DROP_INS
    OVERRIDE=User=daemon restart_with files
    eventually reads 100 0:In:1
    sink_is_refused 101 "Read-only.*$DROP_INS"
    OVERRIDE='User=daemon\nReadWritePaths=/home/closed/relays' restart_with files
    write_gives 101 6 0
    is "$(</home/closed/relays/pump)" 6
}

a_file_of_another_group_needs_that_group() {
    echo 1 | install -g adm -m 640 /dev/stdin /srv/guarded
    file_source 100 /srv/guarded >$LIST
    restart_with
    is_refused 100 $DROP_INS
    OVERRIDE=SupplementaryGroups=adm restart_with
    eventually reads 100 0:In:1
}

ip_link_works() {
    entry 100 integer "source = { command = ['ip', 'link', 'show', 'lo'], field = 5 }" >$LIST
    restart_with
    eventually reads 100 0:In:65536
}

systemctl_works() {
    command_source 100 string "'systemctl', 'is-active', 'dbus'" >$LIST
    restart_with
    eventually reads 100 0:St:active
}

smartctl_needs_its_drop_in() {
    local pick="json = '/smart_status/passed', timeout = '20s'"
    {
        entry 100 boolean "source = { command = ['smartctl', '-jH', '/dev/sda'], $pick }"
        entry 101 boolean "source = { command = ['smartctl', '-jH', '/dev/nvme0n1'], $pick }"
    } >$LIST
    restart_with
    is_refused 100 'exit status'
    is_refused 101 'exit status'
    restart_with smart-disk
    eventually reads 100 0:Bo:True
    restart_with smart-nvme
    eventually reads 101 0:Bo:True
}

# qemu has no such firmware, so the sensor's port stands in for it.
the_firmware_device_needs_its_drop_in() {
    mknod -m 660 /dev/vcio c 4 65
    chgrp video /dev/vcio
    command_source 100 integer "'sh', '-c', 'stty --file /dev/vcio >/dev/null && echo 1'" >$LIST
    restart_with
    is_refused 100 /dev/vcio
    restart_with raspberry-pi
    eventually reads 100 0:In:1
}

# The kernel has no GPIO or I2C, so a disk's setting stands in for a pin's file.
a_file_in_sys_needs_the_gpio_drop_in() {
    local pin=/sys/block/sda/queue/read_ahead_kb
    groupadd --system gpio
    groupadd --system i2c
    chgrp gpio $pin
    chmod g+w $pin
    file_sink 100 $pin >$LIST
    restart_with
    sink_is_refused 100 $DROP_INS
    restart_with gpio i2c
    write_gives 100 64 0
    is "$(<$pin)" 64
}
