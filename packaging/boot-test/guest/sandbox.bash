# Checks of the sandbox: what it hides is explained, and the drop-in opens it.

a_serial_port_needs_its_drop_in() {
    entry 100 single "source = { file = '/dev/ttyS1', follow = true, baud = 9600 }" >$LIST
    restart_with
    is_barred 100 serial.conf
    restart_with raspberry-pi
    is_barred 100 serial.conf
    restart_with serial
    eventually reads 100 0:Si:21.5
    is "$(stty --file /dev/ttyS1 speed)" 9600
}

users_files_need_their_drop_in() {
    local -i index
    install -d -o nobody /home/pi
    echo 1 | tee /tmp/level /var/tmp/level /home/pi/level
    printf '#!/bin/sh\necho 1\n' | install /dev/stdin /home/pi/probe
    ln -sf /tmp/level /srv/link
    {
        file_source 100 /tmp/level
        file_source 101 /var/tmp/level
        file_source 102 /home/pi/level
        file_source 103 /srv/link
        command_source 104 integer "'/home/pi/probe'"
        command_source 105 integer "'cat', '/tmp/level'"
        file_source 106 /tmp/absent
    } >$LIST
    restart_with
    for index in {100..105}; do is_barred $index files.conf; done
    restart_with files
    for index in {100..105}; do eventually reads $index 0:In:1; done
    eventually warned $AGENT e106
    fails warned $AGENT sandbox
}

a_sink_in_tmp_is_refused_without_the_drop_in() {
    ln -sf /var/tmp/relay /srv/relay-link
    { file_sink 100 /tmp/relay && file_sink 101 /srv/relay-link; } >$LIST
    restart_with
    sink_is_barred 100 files.conf
    write_gives 101 5 2
    is "$(find /tmp /var/tmp -name relay)" ''
    restart_with files
    write_gives 100 6 0
    is "$(setpriv --reuid nobody cat /tmp/relay)" 6
}

a_closed_home_needs_its_owner_and_a_sink_there_a_writable_path() {
    install -d -o daemon -m 700 /home/closed /home/closed/relays
    echo 1 >/home/closed/level
    { file_source 100 /home/closed/level && file_sink 101 /home/closed/relays/pump; } >$LIST
    restart_with files
    is_barred 100 User=
    OVERRIDE=User=daemon restart_with files
    eventually reads 100 0:In:1
    sink_is_barred 101 ReadWritePaths=
    OVERRIDE='User=daemon\nReadWritePaths=/home/closed/relays' restart_with files
    write_gives 101 6 0
    is "$(</home/closed/relays/pump)" 6
}

a_file_of_another_group_needs_that_group() {
    echo 1 | install -g adm -m 640 /dev/stdin /srv/guarded
    file_source 100 /srv/guarded >$LIST
    restart_with
    is_barred 100 SupplementaryGroups=
    OVERRIDE=SupplementaryGroups=adm restart_with
    eventually reads 100 0:In:1
}

ip_link_works() {
    entry 100 integer "source = { command = ['ip', 'link', 'show', 'lo'], field = 5 }" >$LIST
    restart_with
    eventually reads 100 0:In:65536
}

other_processes_need_their_drop_in() {
    {
        file_source 100 /proc/1/oom_score_adj
        command_source 101 integer "'pgrep', '--oldest', '--exact', 'systemd'"
    } >$LIST
    restart_with
    is_barred 100 processes.conf
    is_barred 101 processes.conf
    restart_with processes
    eventually reads 100 0:In:0
    eventually reads 101 0:In:1
}

systemctl_needs_its_drop_in_which_keeps_the_stored_value() {
    cp /boot-test/edited.toml $LIST
    command_source 901 string "'systemctl', 'is-active', 'dbus'" >>$LIST
    restart_with
    is_barred 901 systemctl.conf
    write_gives 900 43 0
    restart_with systemctl
    eventually reads 901 0:St:active
    reads 900 0:In:43
    systemctl reload $AGENT
}

smartctl_needs_its_drop_in() {
    local pick="json = '/smart_status/passed', timeout = '20s'"
    {
        entry 100 boolean "source = { command = ['smartctl', '-jH', '/dev/sda'], $pick }"
        entry 101 boolean "source = { command = ['smartctl', '-jH', '/dev/nvme0n1'], $pick }"
    } >$LIST
    restart_with
    is_barred 100 smart-disk.conf
    is_barred 101 smart-nvme.conf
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
    is_barred 100 raspberry-pi.conf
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
    { file_sink 100 $pin && file_source 101 /dev/gpiochip0 && file_source 102 /dev/i2c-1; } >$LIST
    restart_with
    sink_is_barred 100 read-only
    is_barred 101 gpio.conf
    is_barred 102 i2c.conf
    restart_with gpio i2c
    write_gives 100 64 0
    is "$(<$pin)" 64
}
