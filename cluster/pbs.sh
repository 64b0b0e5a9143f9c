#!/usr/bin/env bash
# A real OpenPBS of one node with 16 cores and two stand-in GPUs, for tests. It needs root, and OpenPBS in /opt/pbs.
#
#   cluster/pbs.sh start DIR    then: DIR/enter COMMAND
#   cluster/pbs.sh stop DIR
#
# It has a network and process ids of its own, so nothing can reach it, and stopping it ends all that it started.
# PBS refuses a DIR below a folder that everybody may write to, such as /tmp.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

fail() { echo "pbs.sh: $*" >&2; exit 1; }
[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || fail "usage: pbs.sh (start | stop) DIR"
dir=$(realpath -m "$2")
[[ $dir =~ ^[A-Za-z0-9_./-]{1,80}$ ]] || fail "PBS needs a short, plain path, not $dir"

stop() {
    # A pid file outlives its process, so make sure that the number still means ours.
    if [[ -s $dir/namespace.pid ]] && grep -qsaF "$dir" "/proc/$(<"$dir/namespace.pid")/cmdline"; then
        kill -KILL "$(<"$dir/namespace.pid")"
    fi
}

start() {
    [[ -x /opt/pbs/sbin/pbs_server ]] || fail "build OpenPBS with --prefix=/opt/pbs first"
    mkdir -p "$dir"
    chmod 755 "$dir"
    # PBS ignores addresses in 127/8, so its loopback gets one of those that are reserved for documentation.
    printf '127.0.0.1 localhost\n192.0.2.1 pbs\n' >"$dir/hosts"
    printf '%s\n' PBS_SERVER=pbs PBS_EXEC=/opt/pbs "PBS_HOME=$dir/home" PBS_CORE_LIMIT=0 PBS_SCP=/bin/false \
        PBS_START_{SERVER,SCHED,COMM,MOM}=1 >"$dir/pbs.conf"

    setsid unshare --net --uts --ipc --mount --pid --fork --kill-child --mount-proc bash -c '
        hostname pbs; ip link set lo up; ip address add 192.0.2.1/32 dev lo; mount --bind "$0/hosts" /etc/hosts
        mkdir -p /run/postgresql; mount -t tmpfs -o mode=1777 none /run/postgresql
        touch "$0/ready"; while true; do sleep 1000; done' "$dir" </dev/null >"$dir/namespace.log" 2>&1 &
    echo $! >"$dir/namespace.pid"
    for _ in {1..50}; do [[ -e $dir/ready ]] && break; sleep 0.1; done
    [[ -e $dir/ready ]] || fail "cannot make the namespaces: $(<"$dir/namespace.log")"

    cat >"$dir/enter" <<END
#!/bin/sh
export PBS_CONF_FILE=$dir/pbs.conf PATH="/opt/pbs/bin:\$PATH"
exec nsenter --target $! --net --uts --ipc --mount --pid=/proc/$!/ns/pid_for_children --wd="\$PWD" "\$@"
END
    chmod +x "$dir/enter"
    trap stop ERR
    "$dir/enter" /opt/pbs/libexec/pbs_init.d start >"$dir/start.log" 2>&1 </dev/null
    "$dir/enter" qmgr -c "set server acl_roots = root, scheduler_iteration = 5"
    "$dir/enter" qmgr -c "create resource ngpus type = long, flag = nh"
    sed -i 's/^resources: "/&ngpus, /' "$dir/home/sched_priv/sched_config"
    "$dir/enter" kill -HUP "$(<"$dir/home/sched_priv/sched.lock")"
    for _ in {1..120}; do [[ $("$dir/enter" pbsnodes -a) == *"state = free"* ]] && break; sleep 0.5; done
    "$dir/enter" qmgr -c "set node pbs resources_available.ncpus = 16, resources_available.ngpus = 2"
}

"$1"
