#!/bin/sh
# The manual's lab: three BIRD routers and a monitoring host, in network namespaces with no way out.
set -eu

LAB=${LAB:-/var/lib/bgp-inspect-lab}
MACHINES="edge transit1 transit2 monitor"
USAGE="usage: bgp-inspect-lab up | on MACHINE [COMMAND...] | down"

fail() {
    echo "bgp-inspect-lab: $*" >&2
    exit 2
}

# plug MACHINE LINK [ADDRESS]
plug() {
    ip -n lab-hub link add "$1-$2" up master hub type veth peer name "$2" netns "lab-$1"
    ip -n "lab-$1" link set "$2" up
    [ $# -lt 3 ] || ip -n "lab-$1" address add "$3/24" dev "$2"
}

# session NAME ADDRESS OWN_AS AS
session() {
    cat <<END
protocol bgp $1 {
    local as $3;
    neighbor $2 as $4;
    connect delay time 1;
    ipv4 { import all; export all; next hop self; };
}
END
}

# router MACHINE ADDRESS [PREFIX], with its sessions on standard input
router() {
    plug "$1" eth0 "$2"
    {
        echo "router id $2;"
        echo "protocol device {}"
        echo "protocol static { ipv4; ${3:+route $3 blackhole; }}"
        cat
    } >"$LAB/$1/bird.conf"
    on "$1" bird -c "$LAB/$1/bird.conf"
}

up() {
    command -v bird >/dev/null || fail "BIRD 2 is missing: install the package bird2, or bird"
    [ ! -e /run/netns/lab-hub ] || fail "the lab is up already, or in part: run \`bgp-inspect-lab down\` first"
    down
    ip netns add lab-hub
    # A bridge that learns nothing sends every frame to every port, so the monitor's eth2 is a span port.
    ip -n lab-hub link add hub up type bridge ageing_time 0
    for machine in $MACHINES; do
        mkdir -p "$LAB/$machine/.run/bird"
        ip netns add "lab-$machine"
        ip -n "lab-$machine" link set lo up
    done
    plug monitor eth0 192.0.2.9
    plug monitor eth2
    session edge 192.0.2.1 64496 64500 | router transit1 192.0.2.2 203.0.113.0/24
    session edge 192.0.2.1 64497 64500 | router transit2 192.0.2.3
    { session transit1 192.0.2.2 64500 64496 && session transit2 192.0.2.3 64500 64497; } | router edge 192.0.2.1 198.51.100.0/24
    for _ in $(seq 60); do
        [ "$(on edge birdc show protocols | grep -c Established)" = 2 ] && echo "The lab is up: $MACHINES" && return
        sleep 1
    done
    fail "the sessions did not come up: see \`bgp-inspect-lab on edge birdc show protocols\`"
}

# on MACHINE [COMMAND...]. Each machine has its own /run, and so its own control sockets.
on() (
    [ -e "/run/netns/lab-${1:-}" ] && cd "$LAB/$1" 2>/dev/null || fail "name one of these machines, once the lab is up: $MACHINES"
    export PS1="$1# " LAB_MACHINE="$1"
    namespace=lab-$1
    shift
    [ $# -gt 0 ] || set -- bash --norc
    exec ip netns exec "$namespace" sh -c 'mount --bind .run /run && exec "$@"' - "$@"
)

down() {
    for machine in $MACHINES hub; do
        rm -rf "${LAB:?}/$machine"
        [ -e "/run/netns/lab-$machine" ] || continue
        ip netns pids "lab-$machine" | xargs -r kill -KILL || true
        ip netns delete "lab-$machine"
    done
    [ ! -d "$LAB" ] || rmdir "$LAB"
}

case ${1:-} in
up | on | down)
    [ "$(id -u)" = 0 ] || fail "the lab needs root: run it with sudo"
    [ -z "${LAB_MACHINE:-}" ] || fail "this shell is on $LAB_MACHINE: leave it with \`exit\`, or use another terminal"
    "$@"
    ;;
-h | --help) echo "$USAGE" ;;
*) fail "$USAGE" ;;
esac
