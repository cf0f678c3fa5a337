#!/usr/bin/env bash
# Runs a case on two hosts, and compares it with one rank. The hosts are network namespaces that this script
# makes and removes, joined by a veth pair. It needs root, iproute2 and conda-forge's MPICH.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=$PWD/.venv/bin

fail() { echo "check-hosts: $1" >&2; exit 1; }
[ -d .venv/conda-meta ] || fail "the MPI of pip's wheel stalls between hosts. Delete .venv and run: make setup ROUTE=conda"
[ "$(id -u)" = 0 ] || fail "making network namespaces needs root."
command -v ip >/dev/null || fail "it needs the program ip, from the package iproute2."

work=$(mktemp -d)
addresses=(192.0.2.1 192.0.2.2) # reserved for examples, and reachable only within the namespaces
prefix=bsfem-$$
hosts=("${addresses[@]/#/$prefix-}")
clean_up() {
    local host
    for host in "${hosts[@]}"; do
        ip netns pids "$host" 2>/dev/null | xargs --no-run-if-empty kill -KILL
        ip netns delete "$host" 2>/dev/null || true
    done
    rm -rf "$work"
}
trap clean_up EXIT

for host in "${hosts[@]}"; do
    ip netns add "$host"
done
ip link add eth0 netns "${hosts[0]}" type veth peer name eth0 netns "${hosts[1]}"
for k in 0 1; do
    ip -netns "${hosts[k]}" address add "${addresses[k]}/24" dev eth0
    ip -netns "${hosts[k]}" link set eth0 up
    ip -netns "${hosts[k]}" link set lo up
done

# It stands in for ssh, which mpirun calls with options, an address and a command.
cat >"$work/remote" <<END
#!/usr/bin/env bash
while [[ \$1 == -* ]]; do shift; done
exec ip netns exec "$prefix-\$1" bash -c "\${*:2}"
END
chmod +x "$work/remote"

"$bin/bsfem" run nucleus --out "$work/one" --json >"$work/one.json"
MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=eth0 timeout 600 ip netns exec "${hosts[0]}" \
    "$bin/mpirun" -launcher ssh -launcher-exec "$work/remote" -localhost "${addresses[0]}" \
    -hosts "${addresses[0]},${addresses[1]}" -n 2 \
    "$bin/bsfem" run nucleus --out "$work/two" --json >"$work/two.json"
received=$(ip netns exec "${hosts[1]}" cat /sys/class/net/eth0/statistics/rx_bytes)
"$bin/python" scripts/compare_hosts.py "$work/one.json" "$work/two.json" "$received"
