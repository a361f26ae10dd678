#!/bin/bash
# Runs one job on two ranks in two network namespaces, which only a delayed TCP link joins.
#
#     benchmarks/two_hosts.sh DELAY_MS run ppv8.xyz --basis 3-21g
#
# It needs root, MPICH's mpiexec, and Debian's iproute2, iputils-ping, vde-switch and vde-wirefilter.
set -euo pipefail
delay=$1
shift
name=spamm$$
folder=$(mktemp -d)

finish() {
    for host in wire a b; do
        ip netns pids "$name$host" | xargs -r kill
        ip netns delete "$name$host"
    done
    rm -r "$folder"
}
for host in wire a b; do ip netns add "$name$host"; done
trap finish EXIT
on() { local host=$1; shift; ip netns exec "$name$host" "$@"; }

number=0
for host in a b; do
    number=$((number + 1))
    on wire ip link add "to$host" type veth peer name eth0 netns "$name$host"
    on wire ip tuntap add "tap$host" mode tap
    on wire ip link add "bridge$host" type bridge
    for device in "to$host" "tap$host"; do on wire ip link set "$device" master "bridge$host" up; done
    on wire ip link set "bridge$host" up
    on $host ip address add "10.99.0.$number/24" dev eth0
    on $host ip link set eth0 up
    on $host ip link set lo up
done
on wire vde_switch --daemon --hub --tap tapa --sock "$folder/hub" </dev/null >"$folder/log" 2>&1
on wire setsid -f sh -c "sleep infinity | wirefilter -v $folder/hub:tap://tapb -d $delay" </dev/null >>"$folder/log" 2>&1
sleep 1
on a ping -q -c 5 -i 0.2 10.99.0.2 | tail -1

export MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=eth0  # no shared memory
job=(python -m spamm_tdscf "$@" --threads 1)
mpiexec -n 1 ip netns exec "${name}a" "${job[@]}" : -n 1 ip netns exec "${name}b" "${job[@]}"
for host in a b; do echo "host $host sent $(on $host cat /sys/class/net/eth0/statistics/tx_bytes) bytes"; done
