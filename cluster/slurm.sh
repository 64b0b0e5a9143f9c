#!/usr/bin/env bash
# A real Slurm of two nodes on this one machine, on loopback, for tests and rehearsals. Each node has 20 cores and two
# stand-in GPUs. Jobs in the partition `high` preempt those in `grace` after 20 s, and those in `abrupt` at once.
#
#   cluster/slurm.sh start DIR [--isolated]   then: export SLURM_CONF=DIR/slurm.conf
#   cluster/slurm.sh restart DIR [SECONDS]    take the controller down for so long
#   cluster/slurm.sh stop DIR
#
# Needs Debian's slurmctld, slurmd, slurm-client and munge; slurm-wlm-torque adds qsub, qstat and qdel.
# DIR gets the configuration, the logs, and two profiles that fit: slurm.toml and pbs.toml.
# --isolated (root only) gives Slurm a network of its own, as a compute node has. Reach it with DIR/enter COMMAND.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

fail() { echo "slurm.sh: $*" >&2; exit 1; }
[[ $# -ge 2 && $1 =~ ^(start|restart|stop)$ ]] || fail "usage: slurm.sh (start DIR [--isolated] | restart DIR | stop DIR)"
dir=$(realpath -m "$2")
[[ $dir =~ ^[A-Za-z0-9_./-]{1,80}$ ]] || fail "Slurm needs a short, plain path, not $dir"
export SLURM_CONF=$dir/slurm.conf

# A pid file outlives its process, so make sure that the number still means one of ours.
ours() { [[ -s $dir/$1.pid ]] && grep -qsaF "$dir" "/proc/$(<"$dir/$1.pid")/cmdline"; }

end() {
    if ours "$1"; then kill "$(<"$dir/$1.pid")"; fi
    for _ in {1..50}; do ours "$1" || break; sleep 0.1; done
    if ours "$1"; then kill -KILL "$(<"$dir/$1.pid")"; fi
}

stop() {
    if ours slurmctld; then
        "$dir/enter" scancel --user "$(id -un)" || true
        for _ in {1..100}; do [[ -z $("$dir/enter" squeue -h) ]] && break; sleep 0.1; done
    fi
    for name in n1 n2 slurmctld munged namespace; do end $name; done
}

daemon() {
    local name=$1; shift
    "$@" </dev/null >>"$dir/$name.log" 2>&1 &
    echo $! >"$dir/$name.pid"
}

restart() {
    end slurmctld
    sleep "${1:-0}"
    daemon slurmctld setsid "$dir/enter" "$(command -v slurmctld)" -D -f "$SLURM_CONF"
}

start() {
    for program in slurmctld slurmd munged sbatch; do
        command -v $program >/dev/null || fail "install slurmctld, slurmd, slurm-client and munge first"
    done
    ! ours slurmctld || fail "it is running already in $dir"
    mkdir -p "$dir"/{state,spool/n1,spool/n2,munge}
    local host enter=""
    host=$(hostname -s)
    if [[ ${1:-} == --isolated ]]; then
        # The second address lets name look-ups work where loopback is the only interface.
        daemon namespace setsid unshare --net --uts bash -c \
            'hostname localhost; ip link set lo up; ip address add 127.0.0.2/8 dev lo; exec -a "$0" sleep infinity' "$dir"
        for _ in {1..50}; do [[ $(tr -d '\0' <"/proc/$!/cmdline") == "${dir}infinity" ]] && break; sleep 0.1; done
        ours namespace || fail "cannot make a network namespace: $(<"$dir/namespace.log")"
        host=localhost enter="nsenter --target $! --net --uts"
    elif [[ $(getent ahostsv4 "$(hostname)" | head -1) != 127.* ]]; then
        fail "$(hostname) does not resolve to loopback, so Slurm would listen on the network. Use --isolated."
    fi
    printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$enter" >"$dir/enter"
    chmod +x "$dir/enter"

    local port=$((20000 + RANDOM % 4000 * 3))
    cat >"$SLURM_CONF" <<END
ClusterName=rehearsal
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$dir/munge/sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool/%n
TmpFS=$dir/spool/%n
SlurmctldPidFile=$dir/state/slurmctld.pid
SlurmdPidFile=$dir/state/%n.pid
MailProg=/bin/true
# The default way to track processes drains a node without cgroups.
ProctrackType=proctrack/linuxproc
# Lets a small machine offer more slots than it has cores.
SlurmdParameters=config_overrides
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
GresTypes=gpu
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
NodeName=DEFAULT CPUs=20 RealMemory=64000 Gres=gpu:2
NodeName=n1 NodeHostname=$host NodeAddr=127.0.0.1 Port=$((port + 1))
NodeName=n2 NodeHostname=$host NodeAddr=127.0.0.1 Port=$((port + 2))
PartitionName=debug Nodes=ALL Default=YES PreemptMode=OFF
PartitionName=short Nodes=ALL MaxTime=5 PreemptMode=OFF
PartitionName=grace Nodes=ALL GraceTime=20
PartitionName=abrupt Nodes=ALL
PartitionName=high Nodes=ALL PriorityTier=10 PreemptMode=OFF
END
    ln -sf /dev/null "$dir/gpu0"
    ln -sf /dev/zero "$dir/gpu1"
    echo "Name=gpu File=$dir/gpu[0-1]" >"$dir/gres.conf"
    for scheduler in slurm pbs; do
        printf 'scheduler = "%s"\nqueue = "debug"\ncores = 1\nmemory = "2GB"\nwalltime = "00:30:00"\njobs = 2\nhost = "127.0.0.1"\n' \
            $scheduler >"$dir/$scheduler.toml"
    done

    (umask 077; head -c 128 /dev/urandom >"$dir/munge/key")
    daemon munged setsid munged --foreground --force --socket="$dir/munge/sock" --key-file="$dir/munge/key" \
        --pid-file="$dir/munge/pid" --seed-file="$dir/munge/seed"
    for _ in {1..50}; do [[ -S $dir/munge/sock ]] && break; sleep 0.1; done
    daemon slurmctld setsid "$dir/enter" "$(command -v slurmctld)" -D -c -f "$SLURM_CONF"
    for node in n1 n2; do
        daemon $node setsid "$dir/enter" "$(command -v slurmd)" -D -c -N $node -f "$SLURM_CONF"
    done
    for _ in {1..100}; do
        sleep 0.2
        ours slurmctld || break
        if [[ $("$dir/enter" sinfo -h -p debug -o %t 2>/dev/null) == idle ]]; then
            echo "export SLURM_CONF=$SLURM_CONF"
            return
        fi
    done
    stop
    fail "Slurm did not start: $(tail -n 3 "$dir"/{munged,slurmctld,n1}.log)"
}

"$1" "${3:-}"
