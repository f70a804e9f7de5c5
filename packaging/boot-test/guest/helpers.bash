# What the checks are made of. Each helper fails with a line that says what it saw.

readonly AGENT=marathontp-agent MASTER=marathontp-master
readonly LIST=/etc/marathontp/agent.toml FLEET=/etc/marathontp/fleet.toml
readonly OVERRIDES=/etc/systemd/system/$AGENT.service.d
readonly RESULTS=/boot-test/results
readonly DROP_INS=/usr/share/marathontp/drop-ins
declare -ri PATIENCE_SECONDS=30

fail() {
    echo "$*" >&2
    return 1
}

# Runs the function $1, which ends at its first failing command, and records how it went.
check() {
    local -i status
    local output since
    since=$(journalctl --lines 1 --output cat --show-cursor | sed -n 's/^-- cursor: //p')
    output=$(
        exec 2>&1
        set -e
        "$1"
    )
    status=$?
    if ((status == 0)); then
        echo "ok    ${1//_/ }" | tee -a $RESULTS
    else
        echo "FAIL  ${1//_/ }" | tee -a $RESULTS
        { echo "$output" && journalctl -q -o cat -u 'marathontp*' --after-cursor "$since" -n 12; } |
            sed 's/^/      /'
    fi
}

eventually() {
    local -i deadline=$((SECONDS + PATIENCE_SECONDS))
    until "$@" 2>/dev/null; do
        ((SECONDS < deadline)) || { "$@"; return; }
        sleep 0.2
    done
}

is() {
    [[ $1 == "$2" ]] || fail "\`$1\` is not \`$2\`"
}

fails() {
    ! "$@" || fail "\`$*\` succeeded"
}

property() {
    systemctl show --value --property "$2" "$1"
}

# Sends the agent the command $1 with the payload $2, and prints the answer's payload.
ask() {
    {
        printf '{1.0:R:%d:%d:%s}' $RANDOM "$1" "$2" >&3
        timeout 10 dd bs=8k count=1 status=none <&3 | cut -d: -f5- | tr -d '}'
    } 3<>/dev/udp/127.0.0.1/50000
}

reads() { is "$(ask 1 "$1")" "$2"; }
has_no_value() { is "$(ask 1 "$1" | cut -d: -f1)" 1; }
write_gives() { is "$(ask 2 "$1:$2")" "$3"; }

# The lines at priority $2 or above since the unit $1 last started.
log() {
    journalctl -q -o cat --priority "$2" "_SYSTEMD_INVOCATION_ID=$(property "$1" InvocationID)"
}

# Whether the unit $1 has logged a warning or an error that matches $2.
warned() {
    log "$1" warning | grep -q -- "$2" || fail "no warning matches \`$2\`"
}

# Whether the entry at index $1 has no value, and the log has the cause $2.
is_refused() {
    eventually warned $AGENT "\`e$1\` has no value.*$2"
    has_no_value "$1"
}

sink_is_refused() {
    write_gives "$1" 5 2
    eventually warned $AGENT "$2"
}

# Prints an entry at index $1 of the type $2, with further lines.
entry() {
    printf '%s\n' '[[entry]]' "index = $1" "name = 'e$1'" "type = '$2'" "${@:3}"
}

file_source() { entry "$1" integer "source = { file = '$2' }"; }
command_source() { entry "$1" "$2" "source = { command = [$3], every = '2s', timeout = '20s' }"; }
file_sink() { entry "$1" integer "access = 'read-write'" "sink = { file = '$2' }"; }

# Restarts the agent with these shipped drop-ins and no others, and the lines in $OVERRIDE.
restart_with() {
    local name
    rm -rf $OVERRIDES
    mkdir $OVERRIDES
    for name; do cp "$DROP_INS/$name.conf" $OVERRIDES; done
    printf '[Service]\n%b\n' "${OVERRIDE:-}" >$OVERRIDES/override.conf
    systemctl daemon-reload
    systemctl restart $AGENT
}

exports() {
    { printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 && cat <&3; } 3<>/dev/tcp/127.0.0.1/9384 |
        grep -q -- "$1" || fail "no series matches \`$1\`"
}

# Whether the agent gives the file system at $1 the size $2, in bytes.
has_size() {
    marathontp read 127.0.0.1 "filesystem_size{mountpoint=$1}" | grep -w "$2" ||
        fail "$1 has no row with the size $2"
}
